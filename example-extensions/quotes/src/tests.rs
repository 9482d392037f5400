use cubbyhole_sdk::{Value, testing::Install};

use super::*;

fn add(install: &Install, author: &str, text: &str, topic: Option<&str>) {
    install.call::<Quotes>("add", json!({"author": author, "text": text, "topic": topic})).unwrap();
}

fn list(install: &Install, search: Value) -> (Vec<String>, Value) {
    let found = install.call::<Quotes>("list", search).unwrap();
    let quotes = found["quotes"].as_array().unwrap();
    let texts = quotes.iter().map(|quote| quote["text"].as_str().unwrap().to_owned());
    (texts.collect(), found["cursor"].clone())
}

#[test]
fn pages_follow_the_order_of_adding() {
    let install = Install::new();
    (1..=11).for_each(|number| add(&install, "Ada", &number.to_string(), None));
    let (first, cursor) = list(&install, json!({"author": "ada", "limit": 8}));
    assert_eq!(first, ["1", "2", "3", "4", "5", "6", "7", "8"]);
    let (second, cursor) = list(&install, json!({"author": "ada", "limit": 8, "cursor": cursor}));
    assert_eq!(second, ["9", "10", "11"]);
    assert_eq!(cursor, Value::Null);
}

#[test]
fn an_author_is_not_mistaken_for_a_longer_name() {
    let install = Install::new();
    for author in ["Ada", "Adam", "Ada/Bo"] {
        add(&install, author, author, None);
    }
    assert_eq!(list(&install, json!({"author": "Ada"})).0, ["Ada"]);
    assert_eq!(
        install.call::<Quotes>("forget", json!({"author": "Ada"})),
        Ok(json!({"deleted": 1}))
    );
    assert_eq!(list(&install, json!({})).0, ["Ada/Bo", "Adam"]);
    let nobody = install.call::<Quotes>("forget", json!({"author": " "}));
    assert_eq!(nobody, Err("the author's name is empty".into()));
}

#[test]
fn a_topic_picks_quotes_across_authors() {
    let install = Install::new();
    add(&install, "Ada", "one", Some("tea"));
    add(&install, "Ada", "two", None);
    add(&install, "Bo", "three", Some("tea"));
    add(&install, "Bo", "four", Some("rain"));
    assert_eq!(list(&install, json!({"topic": "tea"})).0, ["one", "three"]);
}
