use crate::{backends::World, support::*};

on_all!(
    a_setting_is_its_default_until_it_is_set,
    a_setting_is_declared_json_that_fits_its_schema,
    the_operator_sets_what_the_guest_only_reads,
    all_settings_come_back_though_they_fill_several_pages,
    secrets_come_back_byte_for_byte,
    secrets_have_limits_and_stay_out_of_errors,
);

const WRITABLE: &str = "
    capabilities = ['settings', 'settings.write', 'secrets', 'secrets.write']
    settings.size = { default = 30, schema = { type = 'integer', minimum = 1 } }
    settings.extra = {}";

fn a_setting_is_its_default_until_it_is_set(world: &World) {
    let install = world.install_with(WRITABLE);
    let pair = |name: &str, value: &str| (name.to_owned(), value.to_owned());
    assert_eq!(
        (install.setting("size"), install.setting("extra")),
        (Ok(Some("30".into())), Ok(None))
    );
    assert_eq!(install.settings(), Ok(vec![pair("size", "30")]));

    let exact = r#"{"b":1.10, "a":null}"#;
    install.set_setting("size", "5").unwrap();
    install.set_setting("extra", exact).unwrap();
    assert_eq!(install.setting("size"), Ok(Some("5".into())));
    assert_eq!(install.settings(), Ok(vec![pair("extra", exact), pair("size", "5")]));

    assert_eq!([(); 2].map(|()| install.delete_setting("size")), [Ok(true), Ok(false)]);
    assert_eq!(install.setting("size"), Ok(Some("30".into())));
}

fn a_setting_is_declared_json_that_fits_its_schema(world: &World) {
    let install = world.install_with(WRITABLE);
    assert_invalid(install.setting("szie"), "did you mean `size`");
    assert_invalid(install.set_setting("other", "1"), "unknown setting");
    assert_invalid(install.set_setting("extra", "plain"), "JSON");
    assert_invalid(install.set_setting("size", "0"), "schema");
    assert_invalid(install.operator_sets_setting("size", "0"), "schema");
    let refused = install.set_setting("extra", &object_of(65_537));
    assert_eq!(refused, Err(too_large("value", 65_537, 65_536)));
    assert_eq!(install.settings(), Ok(vec![("size".into(), "30".into())]));
}

fn the_operator_sets_what_the_guest_only_reads(world: &World) {
    let install = world.install_with("capabilities = ['settings', 'secrets']\nsettings.k = {}");
    install.operator_sets_setting("k", "1").unwrap();
    install.operator_sets_secret("k", b"hidden").unwrap();
    assert!(install.set_setting("k", "2").unwrap_err().to_string().contains("`settings.write`"));
    assert!(install.delete_secret("k").unwrap_err().to_string().contains("`secrets.write`"));
    assert_eq!(install.settings(), Ok(vec![("k".into(), "1".into())]));
    assert_eq!(install.secret("k"), Ok(Some(b"hidden".into())));
}

fn all_settings_come_back_though_they_fill_several_pages(world: &World) {
    let install = world
        .install_with("capabilities = ['settings', 'settings.write']\nallow_undeclared = true");
    let all: Vec<_> = (0..70).map(|n| (format!("s{n:02}"), object_of(65_536 - n))).collect();
    for (name, value) in &all {
        install.set_setting(name, value).unwrap();
    }
    assert!(install.settings().unwrap() == all);
}

fn secrets_come_back_byte_for_byte(world: &World) {
    let install = world.install_with(WRITABLE);
    assert_eq!(install.secret("api.key"), Ok(None));
    for value in [(0..=255).collect(), Vec::new(), vec![7; 65_536]] {
        install.set_secret("api.key", &value).unwrap();
        assert_eq!(install.secret("api.key"), Ok(Some(value)));
    }
    install.set_secret("Z_9-z", b"1").unwrap();
    assert_eq!(install.on_another_runner().secret("Z_9-z"), Ok(Some(b"1".into())));
    assert_eq!(install.secret_names().unwrap(), ["Z_9-z", "api.key"]);

    assert_eq!([(); 2].map(|()| install.delete_secret("api.key")), [Ok(true), Ok(false)]);
    assert_eq!(install.secret_names().unwrap(), ["Z_9-z"]);
}

fn secrets_have_limits_and_stay_out_of_errors(world: &World) {
    let install = world.install_with(WRITABLE);
    for name in ["", "a b", "a/b", &"a".repeat(129)] {
        let refused = install.set_secret(name, b"hunter2");
        assert!(!format!("{refused:?}").contains("hunter2"));
        assert_invalid(refused, "1 to 128");
        assert_invalid(install.secret(name), "1 to 128");
    }
    assert_eq!(install.set_secret("k", &[0; 65_537]), Err(too_large("secret", 65_537, 65_536)));

    race(50, |caller| {
        (0..20).for_each(|n| install.set_secret(&format!("{caller}.{n}"), b"").unwrap())
    });
    assert!(install.set_secret("k", b"").unwrap_err().to_string().contains("1000 keys"));
    assert_eq!(install.secret_names().unwrap().len(), 1000);
}
