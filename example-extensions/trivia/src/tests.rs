use cubbyhole_sdk::{
    Value, json,
    testing::{Install, Quota},
};

use super::*;

fn start(install: &Install) -> Result<Value, String> {
    let game = json!({"game": "capitals", "question": "Of Peru?", "answer": "Lima"});
    install.call::<Trivia>("start", game)
}

fn answer(install: &Install, player: &str, answer: &str) -> Result<Value, String> {
    install
        .call::<Trivia>("answer", json!({"game": "capitals", "player": player, "answer": answer}))
}

#[test]
fn earlier_right_answers_earn_more() {
    let install = Install::new();
    start(&install).unwrap();
    assert_eq!(answer(&install, "cy", "Quito"), Ok(json!({"correct": false, "points": 0})));
    assert_eq!(answer(&install, "bo", " lima"), Ok(json!({"correct": true, "points": 3})));
    assert_eq!(answer(&install, "al", "Lima"), Ok(json!({"correct": true, "points": 2})));
    assert_eq!(answer(&install, "cy", "Lima"), Err("cy has answered already".into()));
    let leaders = json!([
        {"player": "bo", "points": 3}, {"player": "al", "points": 2}, {"player": "cy", "points": 0},
    ]);
    assert_eq!(install.call::<Trivia>("leaderboard", ()), Ok(leaders));
}

#[test]
fn a_game_ends_with_its_round_and_the_scores_stay() {
    let install = Install::new();
    install.set_setting("round_seconds", 60).unwrap();
    let round = start(&install).unwrap();
    install.advance_clock(Duration::from_secs(59));
    answer(&install, "al", "Lima").unwrap();
    assert_eq!(install.call::<Trivia>("game", json!({"game": "capitals"})), Ok(round));
    assert_eq!(start(&install), Err("the game `capitals` is still running".into()));

    install.advance_clock(Duration::from_secs(1));
    assert_eq!(answer(&install, "bo", "Lima"), Err("no game `capitals` is running".into()));
    start(&install).unwrap();
    assert_eq!(answer(&install, "al", "Lima"), Ok(json!({"correct": true, "points": 6})));
}

#[test]
fn of_two_answers_at_once_only_one_is_first() {
    let install = Install::new();
    start(&install).unwrap();
    let rival = install.clone();
    install
        .before_next_write(move || assert_eq!(answer(&rival, "bo", "Lima").unwrap()["points"], 3));
    assert_eq!(answer(&install, "al", "Lima").unwrap()["points"], 2);
}

#[test]
fn an_answer_whose_score_cannot_be_stored_is_not_used_up() {
    let install = Install::new();
    start(&install).unwrap();
    install.set_namespace_quota("scores", Quota::new(Some(0), None));
    assert!(answer(&install, "al", "Lima").unwrap_err().contains("quota of 0 keys"));
    install.set_namespace_quota("scores", Quota::default());
    assert_eq!(answer(&install, "al", "Lima").unwrap()["points"], 3);
}
