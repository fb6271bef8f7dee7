//! `inplay top`: the terminal, the keys and the clock.

mod screen;

use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEventKind, KeyModifiers};
use screen::Screen;

use super::rates::{Rates, Sampler};

/// How long a new reading may wait to be drawn.
const GLANCE: Duration = Duration::from_millis(100);

/// Shows live rates until the user quits.
pub(crate) fn top(mut sampler: Sampler, interval: Duration) -> Result<()> {
    let screen = Screen::new(sampler.read()?);
    // Readings come from another thread, so the keys work while the daemon is slow to answer.
    let (sender, readings) = mpsc::sync_channel(0);
    thread::spawn(move || {
        thread::sleep(interval.min(Duration::from_secs(1)));
        while sender.send(sampler.read()).is_ok() {
            thread::sleep(interval);
        }
    });
    let mut terminal = ratatui::try_init().context("cannot take over the terminal")?;
    let outcome = interact(&mut terminal, screen, &readings);
    outcome.and(ratatui::try_restore().context("cannot restore the terminal"))
}

fn interact(
    terminal: &mut DefaultTerminal,
    mut screen: Screen,
    readings: &Receiver<Result<Rates>>,
) -> Result<()> {
    loop {
        terminal.draw(|frame| screen.draw(frame))?;
        let event = loop {
            if event::poll(GLANCE)? {
                break Some(event::read()?);
            }
            if let Ok(reading) = readings.try_recv() {
                screen.update(reading);
                break None;
            }
        };
        let Some(Event::Key(key)) = event else { continue };
        match key.code {
            _ if key.kind == KeyEventKind::Release => {}
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
            KeyCode::Char('q' | 'Q') | KeyCode::Esc => return Ok(()),
            KeyCode::Char('s' | 'S') => screen.next_order(),
            KeyCode::Up | KeyCode::Char('k') => screen.scroll(-1),
            KeyCode::Down | KeyCode::Char('j') => screen.scroll(1),
            KeyCode::PageUp => screen.turn_page(-1),
            KeyCode::PageDown | KeyCode::Char(' ') => screen.turn_page(1),
            KeyCode::Home => screen.scroll(isize::MIN),
            KeyCode::End => screen.scroll(isize::MAX),
            _ => {}
        }
    }
}
