//! The guest for the history checker of whole calls. It is written as if it had no rivals.

mod ports;
mod protocol;

use cubbyhole::extension::types::Error;
use ports::Paging;
use protocol::{
    ACCOUNTS, Action, CAPACITY, DOCTORS, Ending, LOWEST_BALANCE, PLAIN, Reply, Request, Show, Step,
    Version,
};

wit_bindgen::generate!({ path: "../../../wit", world: "extension" });

const COUNTER: &str = "counter";
const ACCOUNT: &str = "account.";

struct Clerk;
export!(Clerk);

impl exports::cubbyhole::extension::handler::Guest for Clerk {
    fn handle(function: String, input: Vec<u8>) -> Result<Vec<u8>, String> {
        let request: Request = serde_json::from_slice(&input).map_err(|error| error.to_string())?;
        // In a plain call only a single page is one snapshot. In an atomic one all together are.
        let limit = if function == PLAIN { 1000 } else { 3 };
        let paging = Paging { limit, reverse: request.number % 2 == 0 };
        let reply = run(&request, paging).map_err(|error| match error {
            Error::Unavailable => "unavailable".into(),
            Error::OutcomeUnknown => "outcome-unknown".into(),
            other => format!("{other:?}"),
        })?;
        let reply = serde_json::json!(reply).to_string();
        match request.ending {
            Ending::Return => Ok(reply.into()),
            Ending::Error => Err(reply),
            Ending::Trap => panic!("{reply}"),
        }
    }
}

fn run(request: &Request, paging: Paging) -> Result<Reply, Error> {
    Ok(match request.action {
        Action::Steps(ref steps) => {
            let versions = steps.iter().map(|step| take(step, request.number, paging));
            Reply::Steps(versions.collect::<Result<_, _>>()?)
        }
        Action::Count => Reply::Counter(ports::put(COUNTER, ports::number(COUNTER)? + 1)?.number),
        Action::Increment(delta) => Reply::Counter(ports::increment(COUNTER, delta)?),
        Action::Transfer { from, to, amount } => {
            let has_funds = ports::number(&account(from))? - amount >= LOWEST_BALANCE;
            if has_funds {
                deposit(from, -amount)?;
                if request.ending == Ending::Return {
                    deposit(to, amount)?;
                }
            }
            Reply::Moved(has_funds)
        }
        Action::Audit { by_list: true } => {
            let found = ports::list(ACCOUNT, paging)?;
            let balance = |key| found.iter().find(|it| it.key == key).map_or(0, |it| it.number);
            Reply::Balances((0..ACCOUNTS).map(account).map(balance).collect())
        }
        Action::Audit { by_list: false } => {
            let balances = (0..ACCOUNTS).map(|index| ports::number(&account(index)));
            Reply::Balances(balances.collect::<Result<_, _>>()?)
        }
        Action::Shift(doctor) => Reply::OnCall(change_shift(doctor)?),
        Action::Book(show) => {
            let taken = seats(&bookings(show, paging)?);
            let free = (0..CAPACITY).find(|seat| !taken.contains(seat));
            match free {
                Some(seat) if show.is_indexed => drop(ports::create(&group(show), seat)?),
                Some(seat) => {
                    drop(ports::put(&format!("{}{}", group(show), request.number), seat)?)
                }
                None => {}
            }
            Reply::Seats { taken, changed: free }
        }
        Action::Cancel(show) => {
            let bookings = bookings(show, paging)?;
            match bookings.first() {
                Some(booking) if show.is_indexed => ports::move_to("cancelled", booking)?,
                Some(booking) => ports::delete(&booking.key)?,
                None => {}
            }
            let taken = seats(&bookings);
            Reply::Seats { changed: taken.first().copied(), taken }
        }
        Action::Seats(show) => {
            Reply::Seats { taken: seats(&bookings(show, paging)?), changed: None }
        }
    })
}

fn take(step: &Step, number: i64, paging: Paging) -> Result<Vec<Version>, Error> {
    Ok(match step {
        Step::Get(key) => ports::get(key)?.into_iter().collect(),
        Step::Put(key) => vec![ports::put(key, number)?],
        Step::List(prefix) => ports::list(prefix, paging)?,
        Step::Create(group) => vec![ports::create(group, number)?],
        Step::Query(group) => ports::query(group, paging)?,
    })
}

fn account(index: usize) -> String {
    format!("{ACCOUNT}{index}")
}

fn deposit(index: usize, amount: i64) -> Result<(), Error> {
    let key = account(index);
    match ports::number(&key)? + amount {
        0 => ports::delete(&key),
        balance => ports::put(&key, balance).map(drop),
    }
}

/// Each doctor writes only a key of their own, which is what allows write skew.
fn change_shift(doctor: usize) -> Result<usize, Error> {
    let key = |doctor| format!("away.{doctor}");
    let mut on_call = Vec::new();
    for doctor in 0..DOCTORS {
        if ports::get(&key(doctor))?.is_none() {
            on_call.push(doctor);
        }
    }
    if !on_call.contains(&doctor) {
        ports::delete(&key(doctor))?;
    } else if on_call.len() > 1 {
        ports::put(&key(doctor), 1)?;
    }
    Ok(on_call.len())
}

fn group(show: Show) -> String {
    format!("show{}.", show.number)
}

fn bookings(show: Show, paging: Paging) -> Result<Vec<Version>, Error> {
    if show.is_indexed {
        ports::query(&group(show), paging)
    } else {
        ports::list(&group(show), paging)
    }
}

fn seats(bookings: &[Version]) -> Vec<i64> {
    bookings.iter().map(|booking| booking.number).collect()
}
