//! Spin's `wasi:keyvalue@0.2.0-draft2`, whose `get-many` differs from the standard's under the
//! same name: it returns `list<tuple<string, option<list<u8>>>>`.

use wasmtime::component::{
    Component, Linker, Resource, Type,
    types::{ComponentExtern, ComponentItem},
};

use super::Bucket;
use crate::{Guest, imports::wasi::keyvalue0_2_0_draft2::store::Error};

const BATCH: &str = "wasi:keyvalue/batch@0.2.0-draft2";
const GET_MANY: &str = "get-many";

pub(crate) fn is_imported_by(component: &Component) -> bool {
    matches!(listed_by_get_many(component), Some(Type::Tuple(_)))
}

fn listed_by_get_many(component: &Component) -> Option<Type> {
    let (engine, imports) = (component.engine(), component.component_type());
    let ComponentExtern { ty: ComponentItem::ComponentInstance(batch), .. } =
        imports.get_import(engine, BATCH)?
    else {
        return None;
    };
    let ComponentItem::ComponentFunc(get_many) = batch.get_export(engine, GET_MANY)?.ty else {
        return None;
    };
    let Type::Result(result) = get_many.results().next()? else { return None };
    let Type::List(list) = result.ok()? else { return None };
    Some(list.ty())
}

pub(crate) fn redefine(linker: &mut Linker<Guest>) -> wasmtime::Result<()> {
    linker.allow_shadowing(true).instance(BATCH)?.func_wrap_async(
        GET_MANY,
        |mut store, (bucket, keys): (Resource<Bucket>, Vec<String>)| {
            Box::new(async move {
                let found = store.data_mut().bucket(&bucket).get_many(keys).await;
                Ok((found.map_err(Error::from),))
            })
        },
    )
}
