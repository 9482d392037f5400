//! What a guest can import, a file for each interface. Each translates and calls the guest's
//! `Scope`, and none holds a storage rule.

mod config;
mod context;
mod convert;
mod convert_jobs;
mod http;
mod jobs;
mod keyvalue;
mod log;
mod logging;
mod objects;
mod outbound;
mod secrets;
mod settings;
mod storage;
mod types;

use cubbyhole_rules::{Capability, Grants};
use wasmtime::component::{Component, HasSelf, InstancePre, Linker, types::ComponentItem};

use crate::Guest;

mod bindings {
    wasmtime::component::bindgen!({
        path: "wit",
        world: "cubbyhole:host/served",
        imports: {
            "cubbyhole:extension/context": trappable,
            "cubbyhole:extension/log": trappable,
            "wasi:logging/logging": trappable,
            "wasi:keyvalue/atomics@0.2.0-draft2": async | trappable,
            default: async,
        },
        with: {
            "wasi:keyvalue/store@0.2.0-draft.bucket": super::keyvalue::Bucket,
            "wasi:keyvalue/store@0.2.0-draft2.bucket": super::keyvalue::Bucket,
            "wasi:keyvalue/atomics@0.2.0-draft2.cas": super::keyvalue::Cas,
        },
    });
}

use bindings::{cubbyhole::extension, wasi};

type Data = HasSelf<Guest>;

pub(crate) fn define(linker: &mut Linker<Guest>) -> wasmtime::Result<()> {
    wasmtime_wasi::p2::add_to_linker_async(linker)?;
    bindings::Served::add_to_linker::<_, Data>(linker, |guest| guest)?;
    config::define_earlier_versions(linker)?;
    logging::define_unversioned(linker)?;
    http::define(linker)
}

/// Resolves a component's imports.
pub(crate) fn link(
    linker: &Linker<Guest>,
    component: &Component,
) -> wasmtime::Result<InstancePre<Guest>> {
    if keyvalue::spin::is_imported_by(component) {
        let mut linker = linker.clone();
        keyvalue::spin::redefine(&mut linker)?;
        return linker.instantiate_pre(component);
    }
    linker.instantiate_pre(component)
}

/// The capabilities that a component would need to call all that it imports.
pub(crate) fn capabilities(component: &Component) -> Grants {
    let engine = component.engine();
    let mut needed = Grants::new();
    for (name, import) in component.component_type().imports(engine) {
        let ComponentItem::ComponentInstance(functions) = import.ty else { continue };
        let (port, to_write) = match name.split('@').next().unwrap_or(name) {
            "cubbyhole:extension/storage" | "wasi:keyvalue/store" => (Capability::Storage, None),
            "cubbyhole:extension/objects" => (Capability::Objects, None),
            "cubbyhole:extension/jobs" => (Capability::Jobs, None),
            "cubbyhole:extension/secrets" => (Capability::Secrets, Some(Capability::SecretsWrite)),
            "cubbyhole:extension/settings" => {
                (Capability::Settings, Some(Capability::SettingsWrite))
            }
            "wasi:config/store" => (Capability::Settings, None),
            "wasi:http/outgoing-handler" => (Capability::Http, None),
            _ => continue,
        };
        let writes = functions.exports(engine).any(|(name, _)| matches!(name, "set" | "delete"));
        needed.insert(port);
        needed.extend(to_write.filter(|_| writes));
    }
    needed
}
