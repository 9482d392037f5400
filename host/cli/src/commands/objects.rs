//! `objects`: an install's typed objects.

use anyhow::{Context as _, Result, anyhow};
use clap::{Args, Subcommand};
use cubbyhole_rules::{Bound, ObjectQuery, text::quoted};
use cubbyhole_server::views::{Collection, Record};

use super::{
    Target,
    listing::{Listing, Paging},
    record::{self, GuardArgs},
    report_deletion,
};
use crate::{context::Context, input::Value};

#[derive(Subcommand)]
pub enum Command {
    /// Create an object, and print its ID
    Create {
        #[command(flatten)]
        kind: Kind,
        #[command(flatten)]
        value: Value,
    },
    /// Print an object
    Get(Object),
    /// Replace an object
    Update {
        #[command(flatten)]
        object: Object,
        #[command(flatten)]
        value: Value,
        #[command(flatten)]
        guard_args: GuardArgs,
    },
    /// Delete an object
    Delete {
        #[command(flatten)]
        object: Object,
        #[command(flatten)]
        guard_args: GuardArgs,
    },
    /// List objects, or query them by an indexed field
    #[command(visible_alias = "query")]
    List(List),
}

#[derive(Args)]
pub struct Kind {
    #[command(flatten)]
    target: Target,
    /// An object type of the manifest
    #[arg(value_name = "TYPE")]
    name: String,
}

impl Kind {
    fn collection(&self) -> Collection<'_> {
        Collection::ObjectType(&self.name)
    }
}

#[derive(Args)]
pub struct Object {
    #[command(flatten)]
    kind: Kind,
    /// The object's ID
    #[arg(allow_negative_numbers = true)]
    id: String,
}

impl Object {
    fn called(&self) -> String {
        format!("object {}", quoted(&self.id))
    }
}

#[derive(Args)]
#[command(after_help = "\
A VALUE is JSON, such as 3, true or '\"3\"'. Any other word is a string, and so is one such as
90210 where the field's schema asks for a string.")]
pub struct List {
    #[command(flatten)]
    kind: Kind,
    /// The indexed field to filter and order by
    #[arg(long, value_name = "NAME", allow_negative_numbers = true)]
    field: Option<String>,
    /// Only where the field has this value
    #[arg(long, value_name = "VALUE", requires = "field", allow_negative_numbers = true)]
    #[arg(conflicts_with_all = ["from", "to"])]
    equals: Option<String>,
    /// Only where it has this value or a higher one
    #[arg(long, value_name = "VALUE", requires = "field", allow_negative_numbers = true)]
    from: Option<String>,
    /// Only where it has this value or a lower one
    #[arg(long, value_name = "VALUE", requires = "field", allow_negative_numbers = true)]
    to: Option<String>,
    #[command(flatten)]
    paging: Paging,
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Create { kind, value } => {
                let value = value.json()?;
                let scope = context.scope(&kind.target.install).await?;
                let (id, stamp) = scope.create_object(&kind.name, &value).await?;
                context.report(&Record::written(kind.collection(), id.clone(), &stamp), &id)
            }
            Self::Get(object) => {
                let scope = context.scope(&object.kind.target.install).await?;
                let found = scope.object(&object.kind.name, &object.id).await?;
                let found = found.ok_or_else(|| anyhow!("there is no {}", object.called()))?;
                record::print(context, object.kind.collection(), &object.id, found)
            }
            Self::Update { object, value, guard_args } => {
                let (Object { kind, id }, value) = (&object, value.json()?);
                let scope = context.scope(&kind.target.install).await?;
                let outcome =
                    scope.update_object(&kind.name, id, &value, guard_args.guard()).await?;
                let stamp =
                    outcome.with_context(|| format!("{} was not written", object.called()))?;
                let done = format!("Wrote {}", object.called());
                record::report(context, &done, kind.collection(), id, &stamp)
            }
            Self::Delete { object, guard_args } => {
                let Object { kind, id } = &object;
                let scope = context.scope(&kind.target.install).await?;
                let outcome = scope.delete_object(&kind.name, id, guard_args.guard()).await?;
                let deleted =
                    outcome.with_context(|| format!("{} was not deleted", object.called()));
                report_deletion(context, &object.called(), deleted?)
            }
            Self::List(list) => list.run(context).await,
        }
    }
}

impl List {
    async fn run(self, context: &Context) -> Result<()> {
        let bound = |value| Bound { value, inclusive: true };
        let mut query = ObjectQuery::default();
        query.field = self.field;
        query.equals = self.equals;
        query.lower = self.from.map(bound);
        query.upper = self.to.map(bound);
        query.reverse = self.paging.reverse;
        let scope = context.scope(&self.kind.target.install).await?;
        let query = scope.read_operands(&self.kind.name, query).await?;
        let read = async |limit, cursor| {
            let mut query = query.clone();
            (query.limit, query.cursor) = (limit, cursor);
            scope.query_objects(&self.kind.name, &query).await
        };
        self.paging.print(context, Listing::Objects { r#type: &self.kind.name }, read).await
    }
}
