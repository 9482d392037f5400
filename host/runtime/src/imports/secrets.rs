//! `cubbyhole:extension/secrets`.

use super::extension::{secrets as wit, types::Error};
use crate::Guest;

impl wit::Host for Guest {
    async fn get(&mut self, name: String) -> Result<Option<Vec<u8>>, Error> {
        Ok(self.scope().secret(&name).await?)
    }

    async fn names(&mut self) -> Result<Vec<String>, Error> {
        Ok(self.scope().secret_names().await?)
    }

    async fn set(&mut self, name: String, value: Vec<u8>) -> Result<(), Error> {
        Ok(self.scope().set_secret(&name, &value).await?)
    }

    async fn delete(&mut self, name: String) -> Result<bool, Error> {
        Ok(self.scope().delete_secret(&name).await?)
    }
}
