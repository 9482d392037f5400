use std::{num::NonZeroU32, time::Duration};

use cubbyhole_rules::{Capability, Error, Manifest};
use cubbyhole_store::{InstallFilter, Store, TokenScope, UpgradeOptions, Uuid, Window};
use cubbyhole_testkit::{Backend, on_both};
use secrecy::ExposeSecret;

use crate::world::*;

on_both!(
    a_version_never_changes_and_names_are_unique,
    lists_come_in_windows,
    a_rebuilt_component_replaces_the_code_of_a_run_install,
    a_token_works_until_it_is_revoked,
    a_lease_has_one_holder,
    rate_limits_bind_guests_and_not_the_operator,
);

async fn a_version_never_changes_and_names_are_unique(backend: Backend) {
    let world = World::new(backend).await;
    let store = &world.store;
    world.add(DESK).await;
    assert_says(
        store.add_extension(&Manifest::parse(DESK).unwrap(), Some(b"other")).await,
        "a version never changes",
    );
    world.add(&format!("point = \"vuln.datasource\"{DESK}")).await;
    let digest = store.extension("vuln.datasource.desk", None).await.unwrap().digest.unwrap();
    store.remove_extension("vuln.datasource.desk").await.unwrap();
    assert_eq!(store.component(&digest).await.unwrap(), b"desk");

    let (first, second) = (world.install("acme/desk").await, world.install("acme/beside").await);
    assert_says(store.create_tenant("acme").await, "already exists");
    assert_says(
        store.install(first.tenant_id(), "desk", Default::default()).await,
        "acme/desk is already installed",
    );
    assert_says(
        store.configure(first.install_id(), |c| c.grants.extend([Capability::Http])).await,
        "does not ask for it",
    );
    store.configure(first.install_id(), |c| c.host = Some("App.example.com".into())).await.unwrap();
    assert_eq!(store.install_by_host("app.example.com.").await, Ok(Some(first.install_id())));
    assert_says(
        store.configure(second.install_id(), |c| c.host = Some("app.example.com".into())).await,
        "another install has",
    );
    for name in ["a\0", "acme/\0", "\0/desk", "'; --"] {
        assert_says(store.find_install(name).await, "there is no");
        assert_says(store.extension(name, None).await, "there is no");
    }
}

async fn lists_come_in_windows(backend: Backend) {
    windows_cover_all(&World::new(backend).await).await;
}

pub async fn windows_cover_all(world: &World) {
    world.add(&DESK.replace("desk", "listed")).await;
    let paths = ["a/x", "a/y", "a-b/x", "a_b/x", "ab/x"];
    for path in paths {
        world.install_of("listed", path).await;
    }
    world.install("a/z").await;
    let (mut window, mut filter, mut listed) =
        (Window::default(), InstallFilter::default(), Vec::new());
    (window.limit, filter.extension) = (2, Some("listed".into()));
    while listed.len() < paths.len() {
        let page = world.store.installs(&filter, &window).await.unwrap();
        assert!((1..=2).contains(&page.len()));
        listed.extend(page.iter().map(|install| install.path()));
        window.after = listed.last().cloned();
    }
    assert_eq!(listed, paths);

    window.after = Some("a".into());
    let tenants = world.store.tenants(&window).await.unwrap();
    assert_eq!(tenants.iter().map(|tenant| &tenant.name).collect::<Vec<_>>(), ["a-b", "a_b"]);
    filter.tenant = Some(tenants[1].id);
    assert_eq!(world.store.installs(&filter, &Window::default()).await.unwrap().len(), 1);
}

async fn a_rebuilt_component_replaces_the_code_of_a_run_install(backend: Backend) {
    let world = World::new(backend).await;
    let taken = world.install("acme/desk").await.tenant_id();
    let dev = world.store.create_tenant("dev").await.unwrap().id;
    let manifest = Manifest::parse(DESK).unwrap();
    let run = async |tenant, code: &[u8]| {
        world.store.install_for_run(tenant, &manifest, code, UpgradeOptions::default()).await
    };
    let first =
        futures::future::join_all((0..4).map(|_| run(dev, b"one"))).await.pop().unwrap().unwrap();
    let scope = world.store.scope(first.id).await.unwrap().unwrap();
    put(&scope, "k", "1").await;

    assert_eq!(run(dev, b"two").await.unwrap().id, first.id);
    let digest = scope.current().await.unwrap().digest.clone().unwrap();
    assert_eq!(world.store.component(&digest).await.unwrap(), b"two");
    assert_eq!(get(&scope, "k").await.as_deref(), Some("1"));
    assert_eq!(world.database.number("SELECT count(*) FROM components").await, 2);
    assert_eq!(world.store.extension("desk", None).await.unwrap().version, manifest.version);
    assert_says(run(taken, b"two").await, "replaces only what it installed itself");
}

async fn a_token_works_until_it_is_revoked(backend: Backend) {
    let world = World::new(backend).await;
    let (store, elsewhere) = (&world.store, world.runner(KEY).await);
    let scope = TokenScope::Install(world.install("acme/desk").await.install_id());
    let (token, text) = store.create_token(scope, "ci").await.unwrap();
    let text = text.expose_secret();
    assert_eq!(store.tokens(&Window::default()).await.unwrap(), std::slice::from_ref(&token));
    assert_eq!(elsewhere.authenticate(text).await, Ok(Some(scope)));
    assert_eq!(store.authenticate(&text[..text.len() - 1]).await, Ok(None));
    assert!(
        !format!("{:?}", world.database.dump().await)
            .to_lowercase()
            .contains(&text[text.len() - 32..])
    );

    store.revoke_token(token.id).await.unwrap();
    assert_eq!(store.authenticate(text).await, Ok(None));
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(elsewhere.authenticate(text).await, Ok(None));
}

async fn a_lease_has_one_holder(backend: Backend) {
    let store = &World::new(backend).await;
    let (store, minute) = (&store.store, Duration::from_secs(60));
    let (first, second) = (Uuid::from_u128(1), Uuid::from_u128(2));
    let take = async |holder| store.acquire_lease("bridge", holder, minute).await.unwrap();
    assert_eq!([take(first).await, take(second).await, take(first).await], [true, false, true]);
    store.advance_clock(minute);
    assert_eq!([take(second).await, take(first).await], [true, false]);
    store.release_lease("bridge", first).await.unwrap();
    assert!(!take(first).await);
    store.release_lease("bridge", second).await.unwrap();
    assert!(take(first).await);
}

async fn rate_limits_bind_guests_and_not_the_operator(backend: Backend) {
    let world = World::new(backend).await;
    let (limited, free) = (world.install("acme/a").await, world.install("acme/b").await);
    world
        .store
        .configure(limited.install_id(), |config| config.rate_limit = NonZeroU32::new(2))
        .await
        .unwrap();
    let mut options = options(&world.database, KEY);
    options.runner_rate_limit = NonZeroU32::new(2);
    let on_slow_runner =
        Store::open(options).await.unwrap().scope(free.install_id()).await.unwrap().unwrap();

    let refusals = async |scope: &cubbyhole_store::Scope| {
        let gets = futures::future::join_all((0..20).map(|_| scope.get("notes", "k"))).await;
        let is_limited = |get: &&_| matches!(get, Err(Error::RateLimited { retry_after }) if *retry_after <= Duration::from_secs(1));
        gets.iter().filter(is_limited).count()
    };
    assert!((10..=18).contains(&refusals(&limited).await));
    assert!((10..=18).contains(&refusals(&on_slow_runner).await));
    assert_eq!((refusals(&free).await, refusals(&limited.as_operator()).await), (0, 0));
}
