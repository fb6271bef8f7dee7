//! What `inplay top` draws. It is laid out for 80 by 24, and the rules take any room beyond that.

use std::cmp::Reverse;

use inplay_config::text::printable;
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::Layout;
use ratatui::style::Stylize;
use ratatui::text::{Line, Text};
use ratatui::widgets::{Row, Table};

use crate::api::report::{InterfaceState, InterfaceStatus};
use crate::monitor::figures::{memory, short};
use crate::monitor::rates::{Rate, Rates, RuleRate};

#[derive(Clone, Copy)]
enum Sorting {
    Rate,
    Total,
    Policy,
}

pub(super) struct Screen {
    rates: Rates,
    /// Why `rates` is out of date, if it is.
    trouble: Option<String>,
    sorting: Sorting,
    first_rule: usize,
    /// How many rules fitted when last drawn.
    page: usize,
}

impl Screen {
    pub(super) fn new(rates: Rates) -> Self {
        Self { rates, trouble: None, sorting: Sorting::Rate, first_rule: 0, page: 0 }
    }

    pub(super) fn update(&mut self, reading: anyhow::Result<Rates>) {
        self.trouble = reading.map(|rates| self.rates = rates).err().map(|error| format!("{error:#}"));
    }

    pub(super) fn next_order(&mut self) {
        self.first_rule = 0;
        self.sorting = match self.sorting {
            Sorting::Rate => Sorting::Total,
            Sorting::Total => Sorting::Policy,
            Sorting::Policy => Sorting::Rate,
        };
    }

    pub(super) fn scroll(&mut self, rules: isize) {
        self.first_rule = self.first_rule.saturating_add_signed(rules);
    }

    pub(super) fn turn_page(&mut self, pages: isize) {
        self.scroll(pages * self.page.cast_signed());
    }

    pub(super) fn draw(&mut self, frame: &mut Frame) {
        let room = usize::from(frame.area().height / 4).max(2);
        let interface_rows = self.rates.status.interfaces.len().min(room);
        let layout = [Length(4), Length(interface_rows as u16 + 2), Fill(1), Length(1)];
        let [summary, interfaces, rules, keys] = Layout::vertical(layout).areas(frame.area());
        self.page = usize::from(rules.height.saturating_sub(1));
        self.first_rule = self.first_rule.min(self.rates.rules.len().saturating_sub(self.page));
        frame.render_widget(self.summary(), summary);
        frame.render_widget(self.interfaces(interface_rows), interfaces);
        frame.render_widget(self.rules(), rules);
        frame.render_widget(self.keys(), keys);
    }

    fn summary(&self) -> Text<'static> {
        let status = &self.rates.status;
        let policy = status.policy.as_ref().map_or("no policy is in force".into(), |policy| {
            let (memory, steps) = (memory(&policy.diagram), policy.diagram.max_steps);
            format!(
                "generation {}: {} rules, {memory}, at most {steps} steps",
                policy.generation, policy.rules
            )
        });
        let mut load = format!("reloads {}, refused {}", status.reloads.succeeded, status.reloads.failed);
        if let Some(flows) = self.rates.flows {
            load += &format!("   flows {} of {}", flows.entries, flows.capacity);
        }
        let mut drops: Vec<_> = self.rates.drops.iter().filter(|(_, rate)| rate.packets > 0).collect();
        drops.sort_by_key(|(_, rate)| by_rate(rate));
        let drops = drops.iter().map(|(why, rate)| format!("{why} {}/s", figure(rate.packets_per_second)));
        let drops = Some(drops.collect::<Vec<_>>().join(", ")).filter(|list| !list.is_empty());
        let unconfirmed = status.unconfirmed.as_ref().map(|wait| {
            format!("reverts in {} s without `inplay confirm`", wait.reverts_in_ms.div_ceil(1000))
        });
        let alarm = self.trouble.as_ref().or(unconfirmed.as_ref()).or(status.problems.first());
        Text::from(vec![
            Line::from(vec!["inplay ".bold(), policy.into()]),
            Line::from(load),
            Line::from(format!("other drops: {}", drops.as_deref().unwrap_or("none"))),
            Line::from(alarm.map(|text| printable(text).into_owned()).unwrap_or_default()).red().bold(),
        ])
    }

    fn interfaces(&self, rows: usize) -> Table<'static> {
        let sum = |interface: &InterfaceStatus, outcome: Option<&str>, part: fn(&Rate) -> Option<f64>| {
            let outcomes = self.rates.interfaces.get(&interface.name)?.iter();
            outcomes
                .filter(|(name, _)| outcome.is_none_or(|o| o == *name))
                .map(|(_, rate)| part(rate))
                .sum::<Option<f64>>()
        };
        let packets = |interface, outcome| sum(interface, outcome, |rate| rate.packets_per_second);
        let mut interfaces: Vec<_> = self.rates.status.interfaces.iter().collect();
        let hidden = interfaces.len() - rows;
        if hidden > 0 {
            interfaces.sort_by_key(|interface| Reverse(packets(interface, None).unwrap_or(0.0) as u64));
        }
        let row = |interface| {
            let outcomes =
                ["accepted", "dropped", "rejected"].map(|outcome| packets(interface, Some(outcome)));
            let figures = outcomes.into_iter().chain([sum(interface, None, bits)]).map(|n| right(figure(n)));
            Row::new(
                [printable(&interface.name).into_owned().into(), mode(interface)].into_iter().chain(figures),
            )
        };
        let title = if hidden > 0 { format!("INTERFACE ({hidden} more)") } else { "INTERFACE".into() };
        let titles = ["ACCEPTED/s", "DROPPED/s", "REJECTED/s", "BITS/s"].map(right);
        let widths = [Fill(1), Length(8), Length(11), Length(11), Length(11), Length(9)];
        Table::new(interfaces.into_iter().take(rows).map(row), widths)
            .header(Row::new([title.into(), "MODE".into()].into_iter().chain(titles)).reversed())
    }

    fn rules(&self) -> Table<'static> {
        let mut rules: Vec<&RuleRate> = self.rates.rules.iter().collect();
        match self.sorting {
            Sorting::Rate => rules.sort_by_key(|rule| by_rate(&rule.rate)),
            Sorting::Total => rules.sort_by_key(|rule| Reverse(rule.rate.packets)),
            Sorting::Policy => {}
        }
        let rows = rules.into_iter().skip(self.first_rule).take(self.page).map(|rule| {
            let action = Line::from(rule.action.clone());
            let row = Row::new([
                right(rule.line.to_string()),
                if rule.action == "accept" { action.green() } else { action.red() },
                printable(&rule.name).into_owned().into(),
                right(figure(rule.rate.packets_per_second)),
                right(figure(bits(&rule.rate))),
                right(short(rule.rate.packets as f64)),
            ]);
            if rule.rate.packets == 0 { row.dim() } else { row }
        });
        let titles = [
            right("LINE"),
            "ACTION".into(),
            "RULE".into(),
            right("PACKETS/s"),
            right("BITS/s"),
            right("PACKETS"),
        ];
        Table::new(rows, [Length(6), Length(6), Fill(1), Length(9), Length(7), Length(8)])
            .header(Row::new(titles).reversed())
    }

    fn keys(&self) -> Line<'static> {
        let sorting = match self.sorting {
            Sorting::Rate => "by rate",
            Sorting::Total => "by total",
            Sorting::Policy => "in policy order",
        };
        let all = self.rates.rules.len();
        let (first, last) = (all.min(self.first_rule + 1), all.min(self.first_rule + self.page));
        Line::from(format!("q quit   s sort   arrows scroll   rows {first}-{last} of {all}, {sorting}")).dim()
    }
}

fn mode(interface: &InterfaceStatus) -> Line<'static> {
    match (interface.state, interface.mode) {
        (InterfaceState::Attached, Some(mode)) => mode.to_string().into(),
        (InterfaceState::Pending, _) => Line::from("pending").yellow(),
        _ => Line::from("failed").red().bold(),
    }
}

/// Fastest first, then busiest.
fn by_rate(rate: &Rate) -> impl Ord + use<> {
    // The bits of a float that is not negative sort as the float does.
    Reverse((rate.packets_per_second.unwrap_or(0.0).to_bits(), rate.packets))
}

fn bits(rate: &Rate) -> Option<f64> {
    Some(rate.bytes_per_second? * 8.0)
}

fn figure(rate: Option<f64>) -> String {
    rate.map_or("-".into(), short)
}

fn right(text: impl Into<Line<'static>>) -> Line<'static> {
    text.into().right_aligned()
}
