use cubbyhole_sdk::{Namespace, Result, Value, json};
use serde::{Deserialize, Serialize};

// cubbyhole.toml declares these.
const COUNTS: Namespace<i64> = Namespace::new("counts");
const NOTES: Namespace<Note> = Namespace::new("notes");

#[derive(Serialize, Deserialize)]
struct Note {
    title: String,
    text: String,
}

struct App;

#[cubbyhole_sdk::extension]
impl App {
    /// Counts its calls.
    fn increment() -> Result<Value> {
        let count = COUNTS.get("calls")?.unwrap_or(0) + 1;
        COUNTS.put("calls", &count)?;
        Ok(json!({"count": count}))
    }

    /// Stores a note under its title.
    fn save(note: Note) -> Result<Note> {
        NOTES.put(&note.title, &note)?;
        Ok(note)
    }

    /// Reads the note with this title.
    fn load(title: String) -> Result<Option<Note>> {
        NOTES.get(title)
    }
}

#[cfg(test)]
mod tests {
    use cubbyhole_sdk::testing::Install;

    use super::*;

    #[test]
    fn each_install_counts_by_itself() {
        let install = Install::new();
        assert_eq!(install.call::<App>("increment", ()), Ok(json!({"count": 1})));
        assert_eq!(install.call::<App>("increment", ()), Ok(json!({"count": 2})));
        assert_eq!(install.sibling().call::<App>("increment", ()), Ok(json!({"count": 1})));
    }

    #[test]
    fn a_note_is_kept_if_it_matches_the_schema() {
        let install = Install::new();
        let note = json!({"title": "todo", "text": "Buy milk"});
        install.call::<App>("save", note.clone()).unwrap();
        let refusal = install.call::<App>("save", json!({"title": "todo", "text": ""}));
        assert!(refusal.unwrap_err().contains("schema"));
        assert_eq!(install.call::<App>("load", json!("todo")), Ok(note));
    }
}
