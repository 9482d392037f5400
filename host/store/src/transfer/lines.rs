//! Reading a user's JSON Lines in batches of bounded size, off the async threads.

use std::io::{BufRead, BufReader, Read};

use cubbyhole_rules::{Error, text};

use crate::{AdminError, error::internal};

/// Room for the largest record in base64, with its key escaped.
const LINE_BYTES: usize = 256 * 1024;
const BATCH_LINES: usize = 500;
const BATCH_BYTES: usize = 2 * 1024 * 1024;

type Source = Box<dyn Read + Send>;

pub(super) struct Lines {
    /// Away while a batch is being read.
    reader: Option<BufReader<Source>>,
    number: u64,
}

pub(super) struct NumberedLine {
    pub(super) number: u64,
    pub(super) text: String,
}

/// Names the line that an error of the user's is on.
pub(super) fn at_line(number: u64) -> impl Fn(Error) -> AdminError {
    move |error| match error {
        Error::Invalid(_) | Error::TooLarge { .. } | Error::QuotaExceeded(_) => {
            Error::Invalid(format!("line {number}: {error}")).into()
        }
        _ => error.into(),
    }
}

impl Lines {
    pub(super) async fn open(file: impl Read + Send + 'static) -> Result<Self, AdminError> {
        let open = move || text::reader(file).map(|reader| Box::new(reader) as Source);
        let source =
            tokio::task::spawn_blocking(open).await.map_err(internal)?.map_err(unreadable)?;
        Ok(Self { reader: Some(BufReader::new(source)), number: 0 })
    }

    /// The next lines that are not blank, or none at the end.
    pub(super) async fn batch(&mut self) -> Result<Vec<NumberedLine>, AdminError> {
        let (Some(mut reader), mut number) = (self.reader.take(), self.number) else {
            return Ok(Vec::new());
        };
        let read = move || (read_batch(&mut reader, &mut number), Some(reader), number);
        let batch;
        (batch, self.reader, self.number) =
            tokio::task::spawn_blocking(read).await.map_err(internal)?;
        batch.map_err(at_line(self.number))
    }

    pub(super) fn number(&self) -> u64 {
        self.number
    }
}

fn unreadable(cause: std::io::Error) -> Error {
    Error::Invalid(format!("the file cannot be read: {cause}"))
}

fn read_batch(reader: &mut impl BufRead, number: &mut u64) -> Result<Vec<NumberedLine>, Error> {
    let (mut lines, mut bytes) = (Vec::new(), 0);
    while lines.len() < BATCH_LINES && bytes < BATCH_BYTES {
        let mut line = Vec::new();
        *number += 1;
        match reader.take(LINE_BYTES as u64 + 1).read_until(b'\n', &mut line).map_err(unreadable)? {
            0 => {
                *number -= 1;
                break;
            }
            size if size > LINE_BYTES => {
                return Err(Error::Invalid(format!("it is over the limit of {LINE_BYTES} bytes")));
            }
            _ => {}
        }
        let line = str::from_utf8(&line)
            .map_err(|_| Error::invalid("it is not UTF-8 text; save the file as UTF-8"))?;
        let text = line.trim().to_owned();
        if !text.is_empty() {
            bytes += text.len();
            lines.push(NumberedLine { number: *number, text });
        }
    }
    Ok(lines)
}
