//! How a command ends: what it prints, and its exit code.

use std::io::{self, Write};
use std::process::ExitCode;

use miette::{Diagnostic, Report};

use crate::compile::CompileError;

pub(super) type Outcome = Result<(), Failure>;

#[derive(Debug)]
pub(super) enum Failure {
    /// Exit 1: the command has printed a finding.
    Finding,
    /// Exit 1: something failed at run time.
    Failed(Report),
    /// Exit 2: the input or the usage is refused.
    Refused(Report),
}

impl Failure {
    pub(super) fn refused(error: impl Diagnostic + Send + Sync + 'static) -> Self {
        Self::Refused(Report::new(error))
    }
}

impl From<CompileError> for Failure {
    fn from(error: CompileError) -> Self {
        if error.is_finding() { Self::Failed(Report::new(error)) } else { Self::refused(error) }
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Failed(miette::miette!("{error:#}"))
    }
}

/// Writes a result to stdout. A reader that has gone away, as `head` does, is no failure.
pub(super) fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Outcome {
    let mut out = io::BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(anyhow::Error::new(error).context("cannot write to standard output").into())
        }
        _ => Ok(()),
    }
}

pub(super) fn print_json(value: &impl serde::Serialize) -> Outcome {
    print(|out| {
        serde_json::to_writer_pretty(&mut *out, value)?;
        writeln!(out)
    })
}

pub(super) fn exit_code(outcome: Outcome) -> ExitCode {
    let (code, report) = match outcome {
        Ok(()) => (0, None),
        Err(Failure::Finding) => (1, None),
        Err(Failure::Failed(report)) => (1, Some(report)),
        Err(Failure::Refused(report)) => (2, Some(report)),
    };
    if let Some(report) = report {
        // With stderr closed there is nowhere left to say it; the exit code still does.
        let _ = writeln!(io::stderr(), "{report:?}");
    }
    ExitCode::from(code)
}
