//! `token`: tokens for the HTTP API.

use anyhow::Result;
use clap::{Args, Subcommand};
use cubbyhole_server::views::Token;
use cubbyhole_store::{TokenScope, Uuid};
use secrecy::ExposeSecret;

use crate::{
    context::{Context, read_all},
    failure::{hinted, if_missing, usage},
    output,
    table::Table,
    units,
};

const NOT_FOUND_HINT: &str = "`cubbyhole token list` shows the tokens' IDs";

#[derive(Subcommand)]
pub enum Command {
    /// Create a token, and print it this once
    Create {
        #[command(flatten)]
        reach: Reach,
        /// A note of who has it
        #[arg(long, default_value = "", hide_default_value = true, allow_negative_numbers = true)]
        label: String,
    },
    /// List the tokens
    List,
    /// Revoke a token, on every runner within a second
    Revoke {
        /// The token's ID
        id: String,
    },
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct Reach {
    /// For everything: the console, the operator's API and all tenants
    #[arg(long)]
    operator: bool,
    /// For all installs of one tenant
    #[arg(long, value_name = "TENANT")]
    tenant: Option<String>,
    /// For one install
    #[arg(long, value_name = "INSTALL")]
    install: Option<String>,
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        let store = context.store().await?;
        match self {
            Self::Create { reach, label } => {
                let scope = match (reach.tenant, reach.install) {
                    (Some(tenant), _) => TokenScope::Tenant(context.tenant(&tenant).await?.id),
                    (_, Some(install)) => TokenScope::Install(context.install(&install).await?.id),
                    (None, None) => TokenScope::Operator,
                };
                let (token, secret) = store.create_token(scope, &label).await?;
                let id = token.id;
                let view = Token::with_scope_object(token).revealing(&secret);
                context.report(&view, secret.expose_secret())?;
                context.suggest(format!(
                    "keep it now, since it is stored only as a hash; \
                     `cubbyhole token revoke {id}` ends it"
                ));
                Ok(())
            }
            Self::List => list(context).await,
            Self::Revoke { id } => {
                // Parsed here, since clap would repeat a token given in place of its ID.
                let id = Uuid::parse_str(&id)
                    .map_err(|_| hinted(usage("that is not a token's ID"), NOT_FOUND_HINT))?;
                store.revoke_token(id).await.map_err(if_missing(NOT_FOUND_HINT))?;
                context.report(&serde_json::json!({ "id": id }), format!("Revoked token {id}."))
            }
        }
    }
}

async fn list(context: &Context) -> Result<()> {
    let store = context.store().await?;
    let tokens =
        read_all(async |window| store.tokens(window).await, |last| last.id.to_string()).await?;
    if context.global.json {
        return output::json(&tokens.into_iter().map(Token::with_scope_object).collect::<Vec<_>>());
    }
    let mut table = Table::new(&["ID", "FOR", "CREATED", "LABEL"]);
    for token in tokens {
        // The owner may be in mid-removal, and is then known by its ID alone.
        let owner = match token.scope {
            TokenScope::Tenant(id) => {
                let tenant = store.tenant(&id.to_string()).await;
                format!("tenant {}", tenant.map_or(id.to_string(), |tenant| tenant.name))
            }
            TokenScope::Install(id) => {
                let install = store.find_install(&id.to_string()).await;
                format!("install {}", install.map_or(id.to_string(), |install| install.path()))
            }
            _ => "operator".to_owned(),
        };
        table.row([token.id.to_string(), owner, units::instant(token.created_at), token.label]);
    }
    table.print_or("There are no tokens yet. `cubbyhole token create --operator` makes one.")
}
