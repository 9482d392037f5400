//! Whatever an install holds can be restored from its export.

use std::{collections::BTreeSet, time::Duration};

use cubbyhole_rules::{Error, Expiry, Guard, ObjectQuery, Put, Quota};
use cubbyhole_store::{AdminError, ImportOptions, Imported, Misfits, Scope, UpgradeOptions};
use cubbyhole_testkit::{Backend, on_both};
use futures::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::world::*;

on_both!(
    values_from_before_and_after_a_change_of_schema_are_restored_as_is,
    each_misfit_is_counted_by_its_cause,
    any_history_of_writes_upgrades_and_limits_is_restored,
);

/// What each version of `shop` declares. The first is 1.0.0.
const VERSIONS: [&str; 4] = [
    "namespaces.a.schema = { type = 'integer' }\nnamespaces.b = {}\nobjects.t = {}
     settings.s.schema = { type = 'integer' }",
    "namespaces.a.schema = { type = 'object' }\nnamespaces.b = { max_keys = 2 }
     objects.t = { indexes = ['f'], schema = { properties.f.type = 'string' } }
     settings.s.schema = { type = 'string' }",
    "max_keys = 5\nnamespaces.a = { max_bytes = 20 }\nobjects.u.indexes = ['f']",
    "allow_undeclared = true\nobjects.t.indexes = ['g']\nobjects.u.schema = { required = ['g'] }",
];
const VALUES: [&[u8]; 10] = [
    b"1",
    b"-7",
    b"{}",
    b"\"text\"",
    b"null",
    b"1e400",
    b" {\r\n\"f\": 1.10 }\n",
    b"\"\\ud800\"",
    b"\xff\x00",
    b"",
];
const PASSPHRASE: &str = "open sesame";

async fn shop(backend: Backend) -> (World, Scope) {
    let world = World::new(backend).await;
    let add = async |number: usize| {
        let capabilities = "capabilities = ['storage', 'objects', 'settings', 'secrets']";
        let declared = VERSIONS[number - 1];
        world
            .add(&format!("name = 'shop'\nversion = '{number}.0.0'\n{capabilities}\n{declared}"))
            .await
    };
    add(1).await;
    let scope = world.install_of("shop", "acme/shop").await.as_operator();
    for number in 2..=VERSIONS.len() {
        add(number).await;
    }
    (world, scope)
}

async fn move_to(world: &World, scope: &Scope, major: usize) -> Result<(), AdminError> {
    let mut options = UpgradeOptions::default();
    (options.version, options.drop_data) = (format!("{major}.0.0").parse().ok(), true);
    world.store.upgrade(scope.install_id(), options).await.map(drop)
}

async fn as_is(world: &World, scope: &Scope, export: &str) -> Result<Imported, AdminError> {
    let mut options = ImportOptions::default();
    (options.replace, options.as_is, options.passphrase) = (true, true, Some(PASSPHRASE.into()));
    world.store.import(scope.install_id(), file(export), options).await
}

async fn set(scope: &Scope, namespace: &str, key: &str, value: &str) -> Result<(), Error> {
    scope.put(namespace, key, Put::new(value), Guard::None).await.map(drop)
}

fn counts(misfits: Misfits) -> [u64; 4] {
    [misfits.undeclared, misfits.schema, misfits.over_limit, misfits.over_quota]
}

async fn values_from_before_and_after_a_change_of_schema_are_restored_as_is(backend: Backend) {
    let (world, scope) = shop(backend).await;
    set(&scope, "a", "old", "1").await.unwrap();
    move_to(&world, &scope, 2).await.unwrap();
    set(&scope, "a", "new", "{}").await.unwrap();
    let (export, before) = (world.export(&scope, None).await, world.contents(&scope).await);
    scope.delete_prefix("a", "").await.unwrap();

    let refusal = world.replace(&scope, &export, None).await;
    assert_says(refusal.clone(), "line 3: the value does not match the schema");
    assert_says(refusal, "`--as-is`");
    let imported = as_is(&world, &scope, &export).await.unwrap();
    assert_eq!((imported.records, counts(imported.misfits)), (2, [0, 1, 0, 0]));
    assert_eq!(world.contents(&scope).await, before);
    assert_says(set(&scope, "a", "old", "2").await, "does not match the schema");

    // What no install could have held is still refused, with no false hope.
    for (from, to) in [("\"a\"", "\"$secrets\""), ("\"old\"", "\"\""), ("\"old\"", "\"new\"")] {
        let refusal = as_is(&world, &scope, &export.replace(from, to)).await.unwrap_err();
        assert!(!refusal.to_string().contains("as-is"), "{refusal}");
    }
    assert_eq!(world.contents(&scope).await, before);
}

async fn each_misfit_is_counted_by_its_cause(backend: Backend) {
    let (world, scope) = shop(backend).await;
    for key in ["1", "2", "3"] {
        set(&scope, "b", key, "0").await.unwrap();
    }
    scope.set_setting("s", "1").await.unwrap();
    for field in ["short".to_owned(), "long".repeat(300)] {
        scope.create_object("t", &format!(r#"{{"f":"{field}"}}"#)).await.unwrap();
    }
    let (export, before) = (world.export(&scope, None).await, world.contents(&scope).await);

    move_to(&world, &scope, 3).await.unwrap();
    assert_eq!(counts(as_is(&world, &scope, &export).await.unwrap().misfits), [5, 0, 0, 0]);
    assert_eq!(world.contents(&scope).await, before);
    // Undeclared rows are kept for a version that has a place for them.
    move_to(&world, &scope, 1).await.unwrap();
    assert!(scope.get("b", "3").await.unwrap().is_some());

    move_to(&world, &scope, 3).await.unwrap();
    move_to(&world, &scope, 2).await.unwrap();
    assert_eq!(counts(as_is(&world, &scope, &export).await.unwrap().misfits), [0, 1, 1, 1]);
    assert_eq!(world.contents(&scope).await, before);
    assert_eq!(indexed(&scope).await, [Some(1), None, None]);
    assert_says(set(&scope, "b", "4", "0").await, "quota of 2 keys; 3 in use");
    world.assert_usage_is_exact().await;
}

/// How many objects each index has, of those that the install's version declares.
async fn indexed(scope: &Scope) -> Vec<Option<usize>> {
    let mut sizes = Vec::new();
    for (object_type, field) in [("t", "f"), ("t", "g"), ("u", "f")] {
        let mut query = ObjectQuery::default();
        (query.field, query.limit) = (Some(field.into()), Some(1000));
        sizes.push(scope.query_objects(object_type, &query).await.ok().map(|it| it.items.len()));
    }
    sizes
}

async fn any_history_of_writes_upgrades_and_limits_is_restored(backend: Backend) {
    // Together, since most of an import's time is a wait for other runners.
    let met = join_all((0..12).map(|seed| history_is_restored(backend, seed))).await;
    let met: BTreeSet<&str> = met.into_iter().flatten().collect();
    assert_eq!(met, ["fit", "limit", "quota", "schema", "undeclared"].into());
}

/// Returns the kinds of misfit that it met.
async fn history_is_restored(backend: Backend, seed: u64) -> Vec<&'static str> {
    let (world, scope) = shop(backend).await;
    let (mut random, mut met, mut exports) = (StdRng::seed_from_u64(seed), Vec::new(), Vec::new());
    for round in 0..4 {
        for _ in 0..30 {
            change(&world, &scope, &mut random).await;
        }
        if let Some(earlier) = exports.choose(&mut random).filter(|_| round % 2 == 1) {
            let earlier: &String = earlier;
            as_is(&world, &scope, earlier).await.expect("an export from another version");
        }
        let state = async || {
            let secret = scope.secret("key").await.unwrap();
            let used = scope.usage().await.unwrap().install.used;
            (world.contents(&scope).await, indexed(&scope).await, secret, used)
        };
        // Deriving a key from a passphrase is slow by design.
        let passphrase = (seed, round).eq(&(0, 3)).then_some(PASSPHRASE);
        let (export, before) = (world.export(&scope, passphrase).await, state().await);

        let refusal = world.replace(&scope, &export, passphrase).await.err();
        let misfits = match &refusal {
            Some(refusal) => {
                assert!(refusal.to_string().contains("`--as-is`"), "seed {seed}: {refusal}");
                counts(as_is(&world, &scope, &export).await.expect(&export).misfits)
            }
            None => [0; 4],
        };
        assert_eq!(refusal.is_some(), misfits != [0; 4], "seed {seed}: {refusal:?}");
        assert_eq!(state().await, before, "seed {seed}");
        let kinds = ["undeclared", "schema", "limit", "quota"].into_iter().zip(misfits);
        met.extend(kinds.filter(|(_, rows)| *rows > 0).map(|(kind, _)| kind));
        met.extend(refusal.is_none().then_some("fit"));
        exports.push(export);
    }
    world.assert_usage_is_exact().await;
    met
}

/// One random write, upgrade or change of a limit. The rules may refuse it.
async fn change(world: &World, scope: &Scope, random: &mut StdRng) {
    let (store, id) = (&world.store, scope.install_id());
    let mut pick = |words: &[&'static str]| *words.choose(random).unwrap();
    let (namespace, object_type) = (pick(&["a", "b", "c"]), pick(&["t", "u"]));
    let (key, name) = (pick(&["k", "-1", "é/\"\n\u{2028}", " "]), pick(&["f", "g"]));
    let field = match pick(&["1", "\"one\"", "[]", "long"]) {
        "long" => format!("\"{}\"", "x".repeat(1100)),
        field => field.to_owned(),
    };
    let value = *VALUES.choose(random).unwrap();
    let expiry = *[Expiry::Never, Expiry::Keep, Expiry::Seconds(3600)].choose(random).unwrap();
    let quota = *[Quota::default(), Quota::new(Some(3), None), Quota::new(None, Some(2000))]
        .choose(random)
        .unwrap();
    let outcome: Result<(), AdminError> = match random.random_range(0..24) {
        0..8 => {
            let metadata = random.random_bool(0.3).then(|| "{\n\"m\": 1.0}".to_owned());
            let put = Put::new(value).metadata(metadata).expiry(expiry);
            scope.put(namespace, key, put, Guard::None).await.map(drop).map_err(Into::into)
        }
        8 => scope.increment(namespace, key, 1, expiry).await.map(drop).map_err(Into::into),
        9 => scope.delete(namespace, key, Guard::None).await.map(drop).map_err(Into::into),
        10..15 => {
            let object = format!("{{\"{name}\": {field}}}");
            scope.create_object(object_type, &object).await.map(drop).map_err(Into::into)
        }
        15 | 16 => scope.set_setting("s", &field).await.map_err(Into::into),
        17 => scope.set_secret("key", value).await.map_err(Into::into),
        18 | 19 => move_to(world, scope, random.random_range(1..=VERSIONS.len())).await,
        20 => store.configure(id, |config| config.quota = quota).await.map(drop),
        21 => {
            let quotas = [(namespace.to_owned(), quota)].into();
            store.configure(id, |config| config.namespace_quotas = quotas).await.map(drop)
        }
        22 => store.set_tenant_quota(scope.tenant_id(), quota).await.map(drop),
        _ => return store.advance_clock(Duration::from_secs(3600)),
    };
    match outcome {
        Ok(()) | Err(AdminError::Store(Error::Invalid(_) | Error::QuotaExceeded(_))) => {}
        Err(other) => panic!("{other}"),
    }
}
