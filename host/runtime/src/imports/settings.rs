//! `cubbyhole:extension/settings`.

use super::{
    convert,
    extension::{settings as wit, types::Error},
};
use crate::Guest;

impl wit::Host for Guest {
    async fn get(&mut self, name: String) -> Result<Option<String>, Error> {
        Ok(self.scope().setting(&name).await?)
    }

    async fn get_all(&mut self) -> Result<Vec<(String, String)>, Error> {
        Ok(convert::settings(self.scope().settings().await?))
    }

    async fn set(&mut self, name: String, value: String) -> Result<(), Error> {
        Ok(self.scope().set_setting(&name, &value).await?)
    }

    async fn delete(&mut self, name: String) -> Result<bool, Error> {
        Ok(self.scope().delete_setting(&name).await?)
    }
}
