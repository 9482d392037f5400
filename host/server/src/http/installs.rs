//! From the `{id}` in a path to an install, within a token's reach.

use cubbyhole_store::{Scope, TokenScope};
use utoipa::IntoParams;
use uuid::Uuid;

use crate::{app::App, failure::Failure};

// Describes the parameter to OpenAPI.
#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
#[expect(dead_code)]
pub(crate) struct InstallPath {
    /// The install's ID, or `tenant/name` with the slash as `%2F`.
    id: String,
}

/// The install with this ID or `tenant/name`, if the token covers it.
pub(crate) async fn find(
    app: &App,
    token: &TokenScope,
    id_or_path: &str,
) -> Result<Option<Scope>, Failure> {
    let scope = match id_or_path.split_once('/') {
        None => by_id(app, id_or_path).await?,
        Some((tenant, name)) => Box::pin(by_name(app, token, tenant, name)).await?,
    };
    Ok(scope.filter(|scope| covers(token, scope)))
}

/// The install with this ID, however the ID is spelled.
pub(crate) async fn by_id(app: &App, id: &str) -> Result<Option<Scope>, Failure> {
    match Uuid::try_parse(id) {
        Ok(id) => Ok(app.store.scope(id).await?),
        Err(_) => Ok(None),
    }
}

pub(crate) fn covers(token: &TokenScope, scope: &Scope) -> bool {
    matches!(token, TokenScope::Operator)
        || matches!(token, TokenScope::Tenant(id) if *id == scope.tenant_id())
        || matches!(token, TokenScope::Install(id) if *id == scope.install_id())
}

/// Looks only within the token's own tenant or install, so that the time it takes cannot reveal
/// which other tenants exist.
async fn by_name(
    app: &App,
    token: &TokenScope,
    tenant: &str,
    name: &str,
) -> Result<Option<Scope>, Failure> {
    let scope = match token {
        TokenScope::Install(id) => app.store.scope(*id).await?,
        TokenScope::Tenant(id) => app.store.scope_by_name(*id, name).await?,
        TokenScope::Operator => app.tenant_ids.scope(&app.store, tenant, name).await?,
        _ => None,
    };
    Ok(scope.filter(|scope| {
        let install = &scope.binding().install;
        install.name == name
            && (install.tenant == tenant || tenant.parse() == Ok(install.tenant_id))
    }))
}
