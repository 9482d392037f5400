//! Messages that have arrived and are not parsed yet. The NATS client's own queue has no bound in
//! bytes, so it is emptied into this buffer, which has one, before each message is handled.

use std::collections::VecDeque;

use async_nats::Message;
use futures::{FutureExt, Stream, StreamExt, stream::Fuse};
use tokio::task::coop::consume_budget;

use super::failure::{Code, Failure};

const BUFFER_BYTES: usize = 128 << 20;
/// Once the buffer is full, a message keeps only its subjects, so that it can be refused. This is
/// the room for those. A message that does not fit in it either is lost.
const REFUSAL_BYTES: usize = 32 << 20;

pub(super) struct ReceiveBuffer<S> {
    source: Fuse<S>,
    /// Each with whether it lost its payload.
    waiting: VecDeque<(Message, bool)>,
    bytes: usize,
}

impl<S: Stream<Item = Message> + Unpin> ReceiveBuffer<S> {
    pub(super) fn new(source: S) -> Self {
        Self { source: source.fuse(), waiting: VecDeque::new(), bytes: 0 }
    }

    /// The next message, with its refusal if there was no room for it.
    pub(super) async fn next(&mut self) -> Option<(Message, Result<(), Failure>)> {
        // Once this task's Tokio budget is spent, the source looks empty until the task yields.
        consume_budget().await;
        if self.waiting.is_empty() {
            let message = self.source.next().await?;
            self.take_in(message);
        }
        while let Some(Some(message)) = self.source.next().now_or_never() {
            self.take_in(message);
        }
        let (message, is_refused) = self.waiting.pop_front()?;
        self.bytes -= size(&message);
        Some((message, if is_refused { Err(refusal()) } else { Ok(()) }))
    }

    fn take_in(&mut self, mut message: Message) {
        (message.headers, message.description) = (None, None);
        let is_refused = self.bytes + size(&message) > BUFFER_BYTES;
        if is_refused {
            message.payload = Default::default();
        }
        if self.bytes + size(&message) <= BUFFER_BYTES + REFUSAL_BYTES {
            self.bytes += size(&message);
            self.waiting.push_back((message, is_refused));
        }
    }
}

fn size(message: &Message) -> usize {
    let reply_to = message.reply.as_ref().map_or(0, |subject| subject.len());
    size_of::<Message>() + message.subject.len() + reply_to + message.payload.len()
}

fn refusal() -> Failure {
    let mebibytes = BUFFER_BYTES >> 20;
    Failure::new(
        Code::RateLimited,
        format!("{mebibytes} MiB of messages wait to be read; slow down"),
    )
}

#[cfg(test)]
mod tests {
    use futures::stream;

    use super::*;

    #[tokio::test]
    async fn a_burst_is_refused_past_its_bytes_and_a_small_message_still_fits() {
        let message = |bytes| Message {
            subject: "db.kv.p.get".into(),
            reply: None,
            payload: vec![0; bytes].into(),
            headers: None,
            status: None,
            description: None,
            length: bytes,
        };
        let burst = std::iter::repeat_n(message(1 << 20), 1000).chain([message(10)]);
        let (mut buffer, mut kept) = (ReceiveBuffer::new(stream::iter(burst)), Vec::new());
        while let Some((message, room)) = buffer.next().await {
            kept.push(room.ok().map(|()| message.payload.len()));
        }
        assert_eq!(kept, [vec![Some(1 << 20); 127], vec![None; 873], vec![Some(10)]].concat());
    }
}
