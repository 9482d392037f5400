//! The ways into a component, a file for each.

mod command;
mod handler;
mod http;
mod request;
mod response;
mod steering;
mod upload;

use wasmtime::{
    Store, bail,
    component::{
        ComponentExportIndex, ComponentNamedList, Instance, InstancePre, Lift, Lower, TypedFunc,
        types::ComponentItem,
    },
    error::Context,
};

pub use response::ResponseBody;

use crate::{CallError, Guest};

/// A kind of call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Export {
    /// `cubbyhole:extension/handler`.
    Handler,
    /// `wasi:http/incoming-handler`.
    Http,
    /// `wasi:cli/run`.
    Command,
}

impl Export {
    /// A word for logs and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Handler => "handler",
            Self::Http => "http",
            Self::Command => "command",
        }
    }

    /// wasmtime also finds an interface under any later version that is compatible.
    pub(crate) fn interface(self) -> &'static str {
        match self {
            Self::Handler => "cubbyhole:extension/handler@0.1.0",
            Self::Http => "wasi:http/incoming-handler@0.2.0",
            Self::Command => "wasi:cli/run@0.2.0",
        }
    }

    fn function(self) -> &'static str {
        match self {
            Self::Handler | Self::Http => "handle",
            Self::Command => "run",
        }
    }
}

/// The kinds of call that a component takes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Exports {
    /// [`Runtime::call`](crate::Runtime::call).
    pub handler: bool,
    /// [`Runtime::handle_http`](crate::Runtime::handle_http).
    pub http: bool,
    /// [`Runtime::run_command`](crate::Runtime::run_command).
    pub command: bool,
}

/// Where a component's exported functions are, found and checked once.
pub(crate) struct Entries {
    handler: Option<ComponentExportIndex>,
    http: Option<ComponentExportIndex>,
    command: Option<ComponentExportIndex>,
}

/// The functions that an instance has looked up, for its later calls.
#[derive(Default)]
pub(crate) struct Functions {
    handler: Option<TypedFunc<handler::Params, handler::Results>>,
    http: Option<TypedFunc<http::Params, ()>>,
}

impl Entries {
    pub(crate) fn find(pre: &InstancePre<Guest>) -> wasmtime::Result<Self> {
        let entries = Self {
            handler: find::<handler::Params, handler::Results>(pre, Export::Handler)?,
            http: find::<http::Params, ()>(pre, Export::Http)?,
            command: find::<(), command::Results>(pre, Export::Command)?,
        };
        if entries.exports() == Exports::default() {
            let [handler, http, command] =
                [Export::Handler, Export::Http, Export::Command].map(Export::interface);
            bail!("it exports none of {handler}, {http} and {command}");
        }
        Ok(entries)
    }

    pub(crate) fn exports(&self) -> Exports {
        Exports {
            handler: self.handler.is_some(),
            http: self.http.is_some(),
            command: self.command.is_some(),
        }
    }

    pub(crate) fn require(&self, export: Export) -> Result<&ComponentExportIndex, CallError> {
        let entry = match export {
            Export::Handler => &self.handler,
            Export::Http => &self.http,
            Export::Command => &self.command,
        };
        entry.as_ref().ok_or(CallError::NoExport(export))
    }

    fn function<P: ComponentNamedList + Lower, R: ComponentNamedList + Lift>(
        &self,
        export: Export,
        instance: Instance,
        store: &mut Store<Guest>,
    ) -> wasmtime::Result<TypedFunc<P, R>> {
        instance.get_typed_func(store, self.require(export)?)
    }
}

fn find<P: ComponentNamedList + Lower, R: ComponentNamedList + Lift>(
    pre: &InstancePre<Guest>,
    export: Export,
) -> wasmtime::Result<Option<ComponentExportIndex>> {
    let (interface, name) = (export.interface(), export.function());
    let component = pre.component();
    let Some(exported) = component.get_export_index(None, interface) else { return Ok(None) };
    let Some((ComponentItem::ComponentFunc(function), index)) =
        component.get_export(Some(&exported), name)
    else {
        bail!("its {interface} has no function `{name}`");
    };
    function
        .typecheck::<P, R>(&pre.instance_type())
        .with_context(|| format!("`{name}` in its {interface} has the wrong type"))?;
    Ok(Some(index))
}
