//! The extension of the embedding example. It uses storage and an import of the platform's own.

wit_bindgen::generate!({
    path: "../../../wit",
    inline: "
        package example:platform;

        interface account {
            tenant-name: func() -> string;
        }

        world greeter {
            include cubbyhole:extension/extension@0.1.0;
            import account;
        }
    ",
    world: "example:platform/greeter",
    generate_all,
});

struct Greeter;
export!(Greeter);

impl exports::cubbyhole::extension::handler::Guest for Greeter {
    fn handle(_function: String, _input: Vec<u8>) -> Result<Vec<u8>, String> {
        let tenant = example::platform::account::tenant_name();
        let visits = cubbyhole::extension::storage::increment("default", "visits", 1, None);
        let visits = visits.map_err(|error| error.to_string())?.value;
        Ok(format!("Hello, {tenant}. This is visit {visits}.").into())
    }
}
