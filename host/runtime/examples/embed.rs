//! A platform's own program that hosts an extension: `embed DATABASE_URL COMPONENT`.

use cubbyhole_rules::{Capability, Manifest, Version};
use cubbyhole_runtime::{CallOptions, Runtime, RuntimeOptions};
use cubbyhole_store::{AdminError, InstallOptions, Store, StoreOptions};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut args = std::env::args().skip(1);
    let (database, file) = args.next().zip(args.next()).ok_or("give a database and a component")?;
    let store = Store::open(StoreOptions::new(database)).await?;

    // The platform's own import. It learns who is calling from the host, never from the guest.
    let runtime = Runtime::with_imports(store.clone(), RuntimeOptions::default(), |linker| {
        linker.instance("example:platform/account")?.func_wrap("tenant-name", |caller, ()| {
            Ok((caller.data().scope().binding().install.tenant.clone(),))
        })
    })?;

    let manifest = Manifest::new("greeter", Version::new(1, 0, 0), [Capability::Storage]);
    runtime.add_extension(Some(&manifest), Some(&std::fs::read(file)?)).await?;
    let tenant = store.ensure_tenant("acme").await?;
    let install = match store.install(tenant.id, "greeter", InstallOptions::default()).await {
        Err(AdminError::Conflict(_)) => store.find_install("acme/greeter").await?,
        installed => installed?,
    };

    let scope = store.scope(install.id).await?.ok_or("the install was removed")?;
    let answer = runtime.call(&scope, "greet", b"", CallOptions::default()).await?;
    println!("{}", String::from_utf8(answer)?);
    store.close().await;
    Ok(())
}
