//! A help desk. A ticket costs a credit, and is flagged if it is still open a day later. Every hour
//! new tickets are fetched from a CRM.

use std::time::{Duration, UNIX_EPOCH};

use cubbyhole_sdk::{
    Namespace, Objects, Result, Value, context,
    jobs::{self, NewJob},
    log, now, settings,
};
use serde::{Deserialize, Serialize};

const CREDITS: Namespace<u64> = Namespace::new("credits");
const TICKETS: Objects<Ticket> = Objects::new("ticket");
/// Our ID for each of the CRM's.
const IMPORTED: Namespace<String> = Namespace::new("imported");
const STATUS: Namespace<u64> = Namespace::new("status");

#[derive(Serialize, Deserialize)]
struct Request {
    account: String,
    subject: String,
}

#[derive(Serialize, Deserialize)]
struct Ticket {
    #[serde(flatten)]
    request: Request,
    status: Status,
    /// The caller who opened it, as the platform described them.
    opened_by: Option<Value>,
}

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Status {
    Open,
    Overdue,
    Closed,
}

#[derive(Serialize, Deserialize)]
struct CrmTicket {
    id: String,
    #[serde(flatten)]
    request: Request,
}

#[derive(Deserialize)]
struct TopUp {
    account: String,
    credits: u64,
}

struct Helpdesk;

#[cubbyhole_sdk::extension]
impl Helpdesk {
    /// Answers the account's new balance.
    fn add_credits(TopUp { account, credits }: TopUp) -> Result<u64> {
        let balance = CREDITS.get(&account)?.unwrap_or(0).saturating_add(credits);
        CREDITS.put(&account, &balance)?;
        Ok(balance)
    }

    /// The credit, the ticket and its reminder are stored together, or not at all.
    fn open(request: Request) -> Result<String> {
        let credits = CREDITS.get(&request.account)?.unwrap_or(0);
        if credits == 0 {
            return Err("no credits left".into());
        }
        CREDITS.put(&request.account, &(credits - 1))?;
        create_ticket(request)
    }

    fn get(id: String) -> Result<Ticket> {
        Ok(TICKETS.get(&id)?.ok_or("there is no such ticket")?.value)
    }

    fn close(id: String) -> Result<()> {
        let ticket = Self::get(id.clone())?;
        TICKETS.update(&id, &Ticket { status: Status::Closed, ..ticket })??;
        jobs::cancel_key(reminder_key(&id))?;
        Ok(())
    }

    /// Takes effect exactly once, since it is atomic.
    fn remind(id: String) -> Result<()> {
        let ticket = Self::get(id.clone())?;
        if ticket.status == Status::Open {
            log::warn(format!("reminder: \"{}\" is still open", ticket.request.subject));
            TICKETS.update(&id, &Ticket { status: Status::Overdue, ..ticket })??;
        }
        Ok(())
    }

    /// Calls out, so it cannot be atomic. It leaves the tickets to a job that is.
    fn sync() -> Result<()> {
        match settings::get::<String>("crm_url")? {
            Some(url) => {
                let tickets: Vec<CrmTicket> = serde_json::from_slice(&http::get(&url)?)?;
                for ticket in &tickets {
                    jobs::enqueue("import", ticket)?;
                }
                log::info(format!("sync: fetched {} from the CRM", tickets.len()));
            }
            None => log::info("sync: there is nothing to fetch until `crm_url` is set"),
        }
        let seconds = now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        STATUS.put("synced_at", &seconds)?;
        Ok(())
    }

    /// A sync can run twice, so the same ticket can come twice.
    fn import(CrmTicket { id, request }: CrmTicket) -> Result<()> {
        if IMPORTED.get(&id)?.is_none() {
            IMPORTED.put(&id, &create_ticket(request)?)?;
        }
        Ok(())
    }
}

fn create_ticket(request: Request) -> Result<String> {
    let ticket = Ticket { request, status: Status::Open, opened_by: context::caller()? };
    let id = TICKETS.create(ticket)?.id;
    let delay = Duration::from_secs(settings::require("remind_after")?);
    NewJob::new("remind", &id).after(delay).key(reminder_key(&id)).enqueue()?;
    Ok(id)
}

fn reminder_key(id: &str) -> String {
    format!("remind/{id}")
}

// The test double has no network, so the tests stand in for the CRM.
#[cfg_attr(test, path = "tests/http.rs")]
mod http;
#[cfg(test)]
mod tests;
