use std::os::unix::fs::PermissionsExt;

use cubbyhole_store::{MasterKey, Scope, Store};
use cubbyhole_testkit::{Backend, Folder, on_both};

use crate::world::*;

on_both!(
    a_ciphertext_opens_only_for_its_tenant_install_and_name,
    a_rotation_goes_on_where_it_was_interrupted,
);

async fn on(runner: &Store, scope: &Scope) -> Scope {
    runner.scope(scope.install_id()).await.unwrap().unwrap().as_operator()
}

async fn a_ciphertext_opens_only_for_its_tenant_install_and_name(backend: Backend) {
    let world = World::new(backend).await;
    let source = world.install("acme/a").await.as_operator();
    source.set_secret("api", b"the longest secret").await.unwrap();
    let beside = world.install("acme/b").await.as_operator();
    let abroad = world.install("globex/a").await.as_operator();
    let targets = [(&source, "other"), (&beside, "api"), (&abroad, "api")];
    for (scope, name) in targets {
        scope.set_secret(name, b"x").await.unwrap();
    }
    let longest = "SELECT value FROM records ORDER BY length(value) DESC LIMIT 1";
    world.database.execute(&format!("UPDATE records SET value = ({longest})")).await;

    for (scope, name) in targets {
        assert_says(
            scope.secret(name).await,
            "does not decrypt: it is damaged, or was sealed for another",
        );
    }
    assert_eq!(source.secret("api").await.unwrap().unwrap(), b"the longest secret");
    let stranger = on(&world.runner(OTHER_KEY).await, &source).await;
    assert_says(stranger.secret("api").await, "a master key that this runner does not have");
}

async fn a_rotation_goes_on_where_it_was_interrupted(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install("acme/desk").await.as_operator();
    let name = |n: usize| format!("s{n:03}");
    futures::future::join_all(
        (0..150).map(async |n| scope.set_secret(&name(n), name(n).as_bytes()).await.unwrap()),
    )
    .await;
    // The second batch meets a secret under a key that the first attempt lacks.
    let third = "11".repeat(32);
    on(&world.runner(&third).await, &scope)
        .await
        .set_secret(&name(149), name(149).as_bytes())
        .await
        .unwrap();

    let partial = world.runner(&format!("{OTHER_KEY},{KEY}")).await;
    assert_says(partial.rotate_master_key().await, "`s149` does not decrypt");
    for n in [0, 120] {
        assert_eq!(
            on(&partial, &scope).await.secret(&name(n)).await.unwrap().unwrap(),
            name(n).as_bytes()
        );
    }
    let whole = world.runner(&format!("{OTHER_KEY}\n{KEY}\n{third}")).await;
    assert_eq!(whole.rotate_master_key().await.unwrap().resealed, 50);
    assert_eq!(whole.rotate_master_key().await.unwrap().resealed, 0);

    let only_new = on(&world.runner(OTHER_KEY).await, &scope).await;
    for n in 0..150 {
        assert_eq!(only_new.secret(&name(n)).await.unwrap().unwrap(), name(n).as_bytes());
    }
    world.assert_usage_is_exact().await;
}

#[tokio::test]
async fn a_key_file_is_made_for_its_owner_alone_and_rotates_under_a_running_store() {
    let (world, folder) = (World::new(Backend::Sqlite).await, Folder::new());
    let path = folder.path().join("master.key");
    let open = async |key| {
        let mut options = options(&world.database, KEY);
        options.master_key = key;
        Store::open(options).await
    };
    assert_says(open(MasterKey::File(path.clone())).await, "master.key");
    assert_says(open(MasterKey::Text("hunter2".into())).await, "key 1 is not 32 bytes");
    let scope = world.install("acme/desk").await;
    assert_says(
        on(&open(MasterKey::None).await.unwrap(), &scope).await.set_secret("a", b"1").await,
        "need a master key",
    );

    let serving = on(&open(MasterKey::FileOrCreate(path.clone())).await.unwrap(), &scope).await;
    assert!(!path.exists());
    serving.set_secret("api", b"hunter2").await.unwrap();
    let first = std::fs::read_to_string(&path).unwrap();

    let rotation =
        open(MasterKey::File(path.clone())).await.unwrap().rotate_master_key().await.unwrap();
    assert_eq!((rotation.new_key, rotation.resealed), (true, 1));
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(serving.secret("api").await.unwrap().unwrap(), b"hunter2");
    assert_says(
        on(&world.runner(&first).await, &scope).await.secret("api").await,
        "does not decrypt",
    );

    std::fs::write(&path, std::fs::read_to_string(&path).unwrap().repeat(504)).unwrap();
    assert_says(open(MasterKey::File(path)).await.unwrap().rotate_master_key().await, "it is full");
    assert_eq!(serving.secret("api").await.unwrap().unwrap(), b"hunter2");
}
