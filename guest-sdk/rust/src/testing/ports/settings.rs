use cubbyhole_rules::Guard;

use super::{was_deleted, write_one};
use crate::{
    testing::{convert, handle},
    wit::Error,
};

pub(crate) fn get(name: &str) -> Result<Option<String>, Error> {
    handle::read(|policy, rows| {
        Ok(policy.setting_value(name, rows.get(&policy.get_setting(name)?)?))
    })
}

pub(crate) fn get_all() -> Result<Vec<(String, String)>, Error> {
    handle::read(|policy, rows| {
        let mut page = rows.list(policy.list_settings(None)?)?;
        let mut set = std::mem::take(&mut page.items);
        while let Some(cursor) = page.cursor.take() {
            page = rows.list(policy.list_settings(Some(&cursor))?)?;
            set.append(&mut page.items);
        }
        Ok(convert::settings(policy.settings(set)))
    })
}

pub(crate) fn set(name: &str, value: &str) -> Result<(), Error> {
    write_one(|policy| policy.set_setting(name, value, Guard::None)).map(drop)
}

pub(crate) fn delete(name: &str) -> Result<bool, Error> {
    write_one(|policy| policy.delete_setting(name)).map(was_deleted)
}
