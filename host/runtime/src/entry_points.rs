//! Finds a component's exported functions, and checks their types.

use wasmtime::{
    Store, bail,
    component::{
        ComponentExportIndex, ComponentNamedList, Instance, InstancePre, Lift, Lower, Resource,
        TypedFunc, types::ComponentItem,
    },
    error::Context,
};
use wasmtime_wasi_http::p2::types::{HostIncomingRequest, HostResponseOutparam};

use crate::{CallError, Export, Exports, Guest};

pub(crate) type HandlerParams = (String, Vec<u8>);
pub(crate) type HandlerResults = (Result<Vec<u8>, String>,);
pub(crate) type HttpParams = (Resource<HostIncomingRequest>, Resource<HostResponseOutparam>);
pub(crate) type CommandResults = (Result<(), ()>,);

/// Where a component's exported functions are, found and checked once.
pub(crate) struct EntryPoints {
    handler: Option<ComponentExportIndex>,
    http: Option<ComponentExportIndex>,
    command: Option<ComponentExportIndex>,
}

/// The functions that an instance has looked up, for its later calls.
#[derive(Default)]
pub(crate) struct Functions {
    pub(crate) handler: Option<TypedFunc<HandlerParams, HandlerResults>>,
    pub(crate) http: Option<TypedFunc<HttpParams, ()>>,
}

impl EntryPoints {
    pub(crate) fn find(pre: &InstancePre<Guest>) -> wasmtime::Result<Self> {
        let entries = Self {
            handler: find::<HandlerParams, HandlerResults>(pre, Export::Handler)?,
            http: find::<HttpParams, ()>(pre, Export::Http)?,
            command: find::<(), CommandResults>(pre, Export::Command)?,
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

    pub(crate) fn function<P: ComponentNamedList + Lower, R: ComponentNamedList + Lift>(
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
