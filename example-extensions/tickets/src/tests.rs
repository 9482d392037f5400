use cubbyhole_sdk::{Value, json, testing::Install};

use super::*;

fn open(install: &Install, title: &str, priority: Option<u8>) -> Result<Value, String> {
    install.call::<Tickets>("open", json!({"title": title, "priority": priority}))
}

fn close(install: &Install, ticket: &Value, staff_key: &str) -> Result<Value, String> {
    install.call::<Tickets>("close", json!({"id": ticket["id"], "staff_key": staff_key}))
}

fn titles(install: &Install, search: Value) -> Vec<Value> {
    let found = install.call::<Tickets>("list", search).unwrap();
    found["tickets"].as_array().unwrap().iter().map(|ticket| ticket["title"].clone()).collect()
}

#[test]
fn the_operator_sets_the_default_priority() {
    let install = Install::new();
    assert_eq!(open(&install, "printer", None).unwrap()["priority"], 3);
    install.set_setting("default_priority", 1).unwrap();
    assert_eq!(open(&install, "chair", None).unwrap()["priority"], 1);
}

#[test]
fn the_schema_keeps_a_bad_ticket_out() {
    let install = Install::new();
    let message = open(&install, "printer", Some(9)).unwrap_err();
    assert!(message.contains("/priority"), "{message}");
    assert!(titles(&install, json!({})).is_empty());
}

#[test]
fn closing_takes_the_staff_key() {
    let install = Install::new();
    let ticket = open(&install, "printer", None).unwrap();
    assert_eq!(close(&install, &ticket, ""), Err("the secret `staff_key` is not set".into()));

    install.set_secret("staff_key", "sesame").unwrap();
    assert_eq!(close(&install, &ticket, "barley"), Err("the staff key is wrong".into()));
    assert_eq!(install.logs()[0].level, log::Level::Warn);
    assert_eq!(install.call::<Tickets>("get", &ticket).as_ref(), Ok(&ticket));

    assert_eq!(close(&install, &ticket, "sesame").unwrap()["status"], "closed");
    assert_eq!(close(&install, &ticket, "sesame"), Err("the ticket is closed already".into()));
}

#[test]
fn tickets_are_found_by_status_and_by_priority() {
    let install = Install::new();
    install.set_secret("staff_key", "sesame").unwrap();
    open(&install, "chair", Some(1)).unwrap();
    let printer = open(&install, "printer", Some(4)).unwrap();
    open(&install, "fire", Some(5)).unwrap();
    close(&install, &printer, "sesame").unwrap();

    assert_eq!(titles(&install, json!({"status": "open"})), ["chair", "fire"]);
    assert_eq!(titles(&install, json!({"status": "closed"})), ["printer"]);
    assert_eq!(titles(&install, json!({"min_priority": 4})), ["fire", "printer"]);
}
