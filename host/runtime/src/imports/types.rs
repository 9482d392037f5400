//! `cubbyhole:extension/types`, which has no functions.

use cubbyhole_rules::Error;

use super::{convert::IntoWit, extension::types as wit};
use crate::Guest;

impl wit::Host for Guest {}

/// Lets each port pass an error on with `?`.
impl From<Error> for wit::Error {
    fn from(error: Error) -> Self {
        error.into_wit()
    }
}
