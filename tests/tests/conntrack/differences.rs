//! The reasons for which the two firewalls may differ, each with the evidence that it needs.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use inplay_tests::tcp_flags::{FIN, RST, SYN};

use crate::conversation::{Conversation, Event, Message, Protocol, Side};
use crate::judges::{Judgement, SHORT};

/// The rows of the manual's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Difference {
    Windows,
    FirstPacketOut,
    Handshake,
    Ended,
    ShortExchanges,
    PingsThatWeAnswer,
}

impl Difference {
    pub fn row(self) -> &'static str {
        match self {
            Self::Windows => "TCP windows",
            Self::FirstPacketOut => "What starts a flow",
            Self::Handshake => "An unfinished handshake",
            Self::Ended => "A connection that has ended",
            Self::ShortExchanges => "A UDP exchange of less than 2 s",
            Self::PingsThatWeAnswer => "Pings that we answer",
        }
    }

    /// Explains the dispute that ended `conversation`.
    pub fn in_last_packet(conversation: &Conversation) -> Option<Self> {
        let (last, earlier) = conversation.events.split_last()?;
        let has = |event: &Event, flags| matches!(event.message, Message::Tcp(it) if it.has(flags));
        let left = || earlier.iter().filter(|event| event.from == Side::Inside);
        let was_idle = last.during[0] - earlier.first()?.during[0] > SHORT;
        let is_error = matches!(last.message, Message::Error);
        let was_reset = earlier.iter().any(|event| has(event, RST));
        let first_numbers = conversation.events.iter().filter_map(|event| match event.message {
            Message::Tcp(it) if it.flags == SYN => Some(it.sequence),
            _ => None,
        });
        let reused_ports = first_numbers.collect::<BTreeSet<_>>().len() > 1;
        // A packet from outside was granted, and nothing that starts a flow has left since.
        let mut latest = earlier.iter().rev().take_while(|it| it.from == Side::Outside || has(it, RST));
        let is_unanswered = latest.any(|event| event.is_granted);
        let last_segment = earlier.iter().rfind(|event| matches!(event.message, Message::Tcp(_)));
        let ends_with_syn = last_segment.is_some_and(|event| has(event, SYN));

        Some(match (conversation.protocol, last.conntrack) {
            (Protocol::Echo, _) if conversation.client == Side::Outside => Self::PingsThatWeAnswer,
            (Protocol::Udp, Judgement::Accepted) if was_idle && earlier.iter().any(|it| it.is_granted) => {
                Self::FirstPacketOut
            }
            (Protocol::Udp, Judgement::New | Judgement::Invalid) if was_idle && went_on(earlier) => {
                Self::ShortExchanges
            }
            (Protocol::Tcp, Judgement::Accepted) if is_error && is_unanswered => Self::FirstPacketOut,
            (Protocol::Tcp, Judgement::Accepted)
                if was_idle && earlier.iter().any(|it| has(it, FIN | RST)) =>
            {
                Self::Ended
            }
            (Protocol::Tcp, Judgement::Invalid) if is_error && was_reset => Self::Ended,
            (Protocol::Tcp, Judgement::New | Judgement::Invalid)
                if left().any(|event| event.conntrack == Judgement::Invalid && !has(event, RST)) =>
            {
                Self::FirstPacketOut
            }
            (Protocol::Tcp, Judgement::Invalid) if !is_error && (reused_ports || was_reset) => Self::Windows,
            (Protocol::Tcp, Judgement::New | Judgement::Invalid) if was_idle && ends_with_syn => {
                Self::Handshake
            }
            _ => return None,
        })
    }
}

/// Whether the inside sent, had an answer, and sent again.
fn went_on(events: &[Event]) -> bool {
    let mut events = events.iter();
    [Side::Inside, Side::Outside, Side::Inside].into_iter().all(|side| events.any(|event| event.from == side))
}

/// Whether two packets came so nearly a timeout apart that clocks may differ on it. They are never meant to.
pub fn was_held_up(conversation: &Conversation) -> bool {
    let near = |limit: Duration| limit - Duration::from_millis(300)..limit + Duration::from_millis(550);
    let overlap = |a: &Range<Duration>, b: &Range<Duration>| a.start < b.end && b.start < a.end;
    let events = &conversation.events;
    let mut gaps = events.iter().flat_map(|earlier| {
        events.iter().map(|later| {
            later.during[0].saturating_sub(earlier.during[1])
                ..later.during[1].saturating_sub(earlier.during[0])
        })
    });
    gaps.any(|gap| overlap(&gap, &near(SHORT)) || overlap(&gap, &near(Duration::from_secs(2))))
}
