//! The install that an operator's route is about.

use std::sync::Arc;

use axum::{extract::FromRequestParts, http::request::Parts};
use cubbyhole_store::Scope;
use uuid::Uuid;

pub(super) use crate::http::installs::InstallPath;
use crate::{app::App, failure::Failure, http::auth};

/// The install of a route's first parameter.
pub(super) struct Target(Scope);

impl Target {
    pub(super) fn id(&self) -> Uuid {
        self.0.install_id()
    }

    /// The operator's scope for its data, to which its grants and rate limit do not apply.
    pub(super) fn data(&self) -> Scope {
        self.0.as_operator()
    }

    /// The scope that its own code runs in.
    pub(super) fn own_scope(&self) -> &Scope {
        &self.0
    }
}

impl FromRequestParts<Arc<App>> for Target {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Failure> {
        let name = auth::first_param(parts).await?;
        let id = match Uuid::try_parse(&name) {
            Ok(id) => id,
            Err(_) => app.store.find_install(&name).await?.id,
        };
        let scope = app.store.scope(id).await?.ok_or_else(Failure::no_such_install)?;
        auth::name_in_log(&scope);
        Ok(Self(scope))
    }
}
