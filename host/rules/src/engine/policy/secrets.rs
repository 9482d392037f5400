use super::Policy;
use crate::{
    Action, Capability, Error, Guard, Put,
    engine::{Address, Listing, Space, Write, write::Op},
    limits, names,
};

// All names fit one page.
const _: () = assert!(limits::SECRETS <= limits::PAGE_ITEMS as usize);

impl Policy {
    pub fn get_secret(&self, name: &str) -> Result<Address, Error> {
        self.secret(Capability::Secrets, name)
    }

    pub fn secret_names(&self) -> Result<Listing, Error> {
        self.require(Capability::Secrets)?;
        self.list_space(Space::secrets(), false, None)
    }

    /// Stores what `seal` makes of the secret.
    pub fn set_secret(
        &self,
        name: &str,
        value: &[u8],
        seal: impl FnOnce() -> Result<Vec<u8>, Error>,
    ) -> Result<Write, Error> {
        let address = self.secret(Capability::SecretsWrite, name)?;
        Error::check_size("secret", value.len(), limits::VALUE_BYTES)?;
        Ok(Op::new(address, Guard::None, Action::Put(Put::new(seal()?))).into())
    }

    pub fn delete_secret(&self, name: &str) -> Result<Write, Error> {
        Ok(Op::new(self.secret(Capability::SecretsWrite, name)?, Guard::None, Action::Delete)
            .into())
    }

    fn secret(&self, capability: Capability, name: &str) -> Result<Address, Error> {
        self.require(capability)?;
        names::check_word("secret name", name)?;
        Ok(Space::secrets().at(name))
    }
}
