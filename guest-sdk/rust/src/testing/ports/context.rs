use crate::{
    testing::{convert::IntoWit, handle::Handle},
    wit,
};

pub(crate) fn tenant() -> String {
    "test".into()
}

pub(crate) fn install() -> String {
    Handle::bound().state(|install| install.name.clone())
}

pub(crate) fn version() -> String {
    Handle::bound().state(|install| install.manifest().version.to_string())
}

pub(crate) fn request_id() -> Option<String> {
    Handle::bound().claim.map(|claim| claim.job.id.clone())
}

pub(crate) fn reason() -> wit::Trigger {
    Handle::bound().claim.as_ref().map(|claim| &claim.job).into_wit()
}

pub(crate) fn caller() -> Option<String> {
    Handle::bound().caller().map(|caller| caller.as_str().to_owned())
}
