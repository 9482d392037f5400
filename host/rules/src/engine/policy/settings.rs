use std::collections::BTreeMap;

use super::Policy;
use crate::{
    Action, Capability, Error, Guard, Item, Put, Record, Setting,
    engine::{Address, Listing, Space, Write, write::Op},
    json, limits, names, text,
};

impl Policy {
    pub fn get_setting(&self, name: &str) -> Result<Address, Error> {
        self.require(Capability::Settings)?;
        self.setting(name, false)
    }

    /// The value in force, given the row that [`Policy::get_setting`] led to.
    pub fn setting_value(&self, name: &str, row: Option<Record>) -> Option<String> {
        row.map(|row| lossy(&row.value)).or_else(|| self.blueprint.default_of(name))
    }

    /// A page of the values that are set.
    pub fn list_settings(&self, cursor: Option<&str>) -> Result<Listing, Error> {
        self.require(Capability::Settings)?;
        self.list_space(Space::settings(), true, cursor)
    }

    /// Every setting, given all pages of [`Policy::list_settings`]. The operator also sees
    /// values that an earlier version declared.
    pub fn settings(&self, rows: Vec<Item>) -> Vec<Setting> {
        let declared = self.blueprint.settings.keys();
        let mut all: BTreeMap<String, Option<Vec<u8>>> =
            declared.map(|n| (n.clone(), None)).collect();
        let visible =
            rows.into_iter().filter(|row| self.setting(&row.key, self.is_operator).is_ok());
        all.extend(visible.map(|row| (row.key, row.value)));
        let setting = |(name, set): (String, Option<Vec<u8>>)| {
            let value = set.as_deref().map(lossy).or_else(|| self.blueprint.default_of(&name));
            Setting { name, value, is_set: set.is_some() }
        };
        all.into_iter().map(setting).collect()
    }

    pub fn set_setting(&self, name: &str, value: &str, guard: Guard) -> Result<Write, Error> {
        self.require(Capability::SettingsWrite)?;
        self.setting(name, false)?;
        self.stored_setting(name, value.as_bytes(), guard)
    }

    pub fn delete_setting(&self, name: &str) -> Result<Write, Error> {
        self.require(Capability::SettingsWrite)?;
        Ok(Op::new(self.setting(name, self.is_operator)?, Guard::None, Action::Delete).into())
    }

    /// Also takes a setting from an export, which an earlier version may have declared.
    pub(super) fn stored_setting(
        &self,
        name: &str,
        value: &[u8],
        guard: Guard,
    ) -> Result<Write, Error> {
        let address = self.setting(name, true)?;
        Error::check_size("value", value.len(), limits::VALUE_BYTES)?;
        if json::parse(value).is_none() {
            return Err(Error::invalid("a setting's value is JSON, so text needs double quotes"));
        }
        let schema = self.blueprint.schema_of(name).cloned();
        Ok(Op { schema, ..Op::new(address, guard, Action::Put(Put::new(value))) }.into())
    }

    fn setting(&self, name: &str, may_be_undeclared: bool) -> Result<Address, Error> {
        names::check_word("setting name", name)?;
        let declared = &self.blueprint.settings;
        if may_be_undeclared
            || self.blueprint.manifest.allow_undeclared
            || declared.contains_key(name)
        {
            return Ok(Space::settings().at(name));
        }
        Err(Error::Invalid(text::unknown("setting", name, declared.keys().map(String::as_str))))
    }
}

fn lossy(json: &[u8]) -> String {
    String::from_utf8_lossy(json).into_owned()
}
