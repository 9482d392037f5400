//! A help desk. Tickets are objects that are found through indexes, the operator's setting gives
//! their default priority, and closing one takes the operator's secret.

use cubbyhole_sdk::{Error, Objects, Result, log, objects::Object, secrets, settings};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

const TICKETS: Objects<Ticket> = Objects::new("ticket");

#[derive(Serialize, Deserialize)]
struct Ticket {
    title: String,
    status: Status,
    priority: u8,
}

#[derive(Serialize, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Status {
    Open,
    Closed,
}

/// A ticket as callers see it.
#[derive(Serialize)]
struct Shown {
    id: String,
    #[serde(flatten)]
    ticket: Ticket,
}

impl From<Object<Ticket>> for Shown {
    fn from(object: Object<Ticket>) -> Self {
        Self { id: object.id, ticket: object.value }
    }
}

#[derive(Deserialize)]
struct Open {
    title: String,
    priority: Option<u8>,
}

#[derive(Deserialize)]
struct Id {
    id: String,
}

#[derive(Deserialize)]
struct Close {
    id: String,
    staff_key: String,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Search {
    status: Option<Status>,
    min_priority: Option<u8>,
    limit: Option<u32>,
    cursor: Option<String>,
}

#[derive(Serialize)]
struct Found {
    tickets: Vec<Shown>,
    cursor: Option<String>,
}

struct Tickets;

#[cubbyhole_sdk::extension]
impl Tickets {
    /// Files a ticket. The host holds it against the schema, and makes its ID.
    fn open(Open { title, priority }: Open) -> Result<Shown> {
        let priority = priority.map_or_else(|| settings::require("default_priority"), Ok)?;
        Ok(TICKETS.create(Ticket { title, status: Status::Open, priority })?.into())
    }

    /// Shows one ticket.
    fn get(Id { id }: Id) -> Result<Shown> {
        TICKETS.get(&id)?.map(Shown::from).ok_or_else(|| no_ticket(&id))
    }

    /// Closes a ticket, for a caller who knows the staff key.
    fn close(Close { id, staff_key }: Close) -> Result<Shown> {
        let expected = secrets::require("staff_key")?;
        if !bool::from(staff_key.as_bytes().ct_eq(expected.as_bytes())) {
            log::warn(format!("a wrong staff key was given for ticket {id}"));
            return Err("the staff key is wrong".into());
        }
        let mut ticket = TICKETS.get(&id)?.ok_or_else(|| no_ticket(&id))?.value;
        if ticket.status == Status::Closed {
            return Err("the ticket is closed already".into());
        }
        ticket.status = Status::Closed;
        TICKETS.update(&id, &ticket)??;
        Ok(Shown { id, ticket })
    }

    /// One page of tickets: all, those of a status, or from a priority up with the highest first.
    fn list(search: Search) -> Result<Found> {
        let query = TICKETS.query().cursor(search.cursor);
        let query = match (search.status, search.min_priority) {
            (None, None) => query,
            (Some(status), None) => query.field("status").equals(status),
            (None, Some(lowest)) => query.field("priority").at_least(lowest).reverse(),
            (Some(_), Some(_)) => return Err("give `status` or `min_priority`, not both".into()),
        };
        let page = query.page(search.limit)?;
        Ok(Found {
            tickets: page.items.into_iter().map(Shown::from).collect(),
            cursor: page.cursor,
        })
    }
}

fn no_ticket(id: &str) -> Error {
    format!("there is no ticket {id}").into()
}

#[cfg(test)]
mod tests;
