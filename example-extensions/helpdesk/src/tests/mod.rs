use cubbyhole_sdk::{
    DAY, HOUR, MINUTE, json,
    testing::{Install, JobOutcome, JobRun, time},
};

use super::*;

fn with_credits(credits: u64) -> Install {
    let install = Install::new();
    install.call::<Helpdesk>("add_credits", json!({"account": "ada", "credits": credits})).unwrap();
    install
}

fn open(install: &Install) -> Result<Value, String> {
    install.call::<Helpdesk>("open", json!({"account": "ada", "subject": "The printer"}))
}

fn status(install: &Install, id: &Value) -> Value {
    install.call::<Helpdesk>("get", id).unwrap()["status"].take()
}

/// The functions that ran, all of which must have succeeded.
fn done(runs: Vec<JobRun>) -> Vec<String> {
    assert!(runs.iter().all(|run| run.outcome == JobOutcome::Done), "{runs:?}");
    runs.into_iter().map(|run| run.function).collect()
}

#[test]
fn a_ticket_costs_a_credit_and_names_its_caller() {
    let install = with_credits(1);
    install.set_caller(json!({"user": "ada"})).unwrap();
    let id = open(&install).unwrap();
    assert_eq!(install.call::<Helpdesk>("get", id).unwrap()["opened_by"], json!({"user": "ada"}));
    assert_eq!(open(&install), Err("no credits left".into()));
    assert_eq!(install.jobs().len(), 1);
}

#[test]
fn a_ticket_that_is_still_open_a_day_later_is_flagged() {
    let install = with_credits(2);
    let (left, closed) = (open(&install).unwrap(), open(&install).unwrap());
    install.call::<Helpdesk>("close", &closed).unwrap();

    install.advance_clock(DAY - MINUTE);
    assert_eq!(done(install.run_jobs::<Helpdesk>()), ["sync"]);
    install.advance_clock(MINUTE);
    assert_eq!(done(install.run_jobs::<Helpdesk>()), ["sync", "remind"]);
    assert_eq!([status(&install, &left), status(&install, &closed)], ["overdue", "closed"]);
    assert_eq!(install.jobs(), []);
}

#[test]
fn the_sync_runs_every_hour_also_with_no_crm() {
    let install = Install::new();
    install.set_clock(time("2027-03-28T00:30:00+01:00"));
    assert_eq!(done(install.run_jobs_for::<Helpdesk>(DAY)), ["sync"; 24]);
    let synced_at = Duration::from_secs(STATUS.get("synced_at").unwrap().unwrap());
    assert_eq!(UNIX_EPOCH + synced_at, time("2027-03-29T01:00:00+02:00"));
}

#[test]
fn a_sync_is_retried_while_the_crm_is_down_and_imports_each_ticket_once() {
    let install = Install::new();
    install.set_setting("crm_url", "https://crm.example.com/tickets").unwrap();
    install.advance_clock(HOUR);
    assert_eq!(install.run_jobs::<Helpdesk>()[0].outcome, JobOutcome::Retrying);

    http::ANSWER.set(Some(json!([{"id": "7", "account": "bo", "subject": "The lift"}])));
    assert_eq!(done(install.run_jobs_for::<Helpdesk>(MINUTE)), ["sync", "import"]);
    assert_eq!(done(install.run_jobs_for::<Helpdesk>(HOUR)), ["sync", "import"]);
    let tickets = TICKETS.query().objects().map(|ticket| ticket.unwrap().value.request.subject);
    assert_eq!(tickets.collect::<Vec<_>>(), ["The lift"]);
}
