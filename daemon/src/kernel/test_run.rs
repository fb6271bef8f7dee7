//! Runs a generation's programs on a frame that is not sent anywhere.
//!
//! The frame arrives on the loopback device, whose index is one, and is counted like any other.

use aya::programs::{Program, TestRun, TestRunOptions};

use super::{Error, Generation, Hook, root_cause};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Pass,
    Drop,
    /// The frame was replaced by an answer, to be sent back.
    Reply,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    pub verdict: Verdict,
    /// As the program left it.
    pub frame: Vec<u8>,
}

impl Generation {
    pub fn test_run(&mut self, hook: Hook, frame: &[u8]) -> Result<Run, Error> {
        self.test_run_with(hook, frame, None)
    }

    /// `context` is the start of an `xdp_md` or a `__sk_buff`.
    pub fn test_run_with(&mut self, hook: Hook, frame: &[u8], context: Option<&[u8]>) -> Result<Run, Error> {
        let failed = |cause| Error::System { verb: "run a program on a frame", cause };
        let mut output = vec![0; frame.len() + 512];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut output),
            ctx_in: context,
            ..TestRunOptions::new()
        };
        let result = match self.verified(hook)? {
            Program::Xdp(program) => program.test_run(options),
            Program::SchedClassifier(program) => program.test_run(options),
            _ => return Err(Error::Object(format!("the {hook} program is of another type"))),
        };
        let result = result.map_err(|error| failed(root_cause(&error)))?;
        let verdict = match (hook, result.return_value as i32) {
            (Hook::Xdp, 2) | (Hook::Ingress | Hook::Port | Hook::Egress | Hook::LastEgress, -1) => {
                Verdict::Pass
            }
            (Hook::Xdp, 1) | (Hook::Ingress | Hook::Port, 2) => Verdict::Drop,
            (Hook::Xdp, 3) | (Hook::Ingress, 7) => Verdict::Reply,
            (_, other) => return Err(failed(std::io::Error::other(format!("it returned {other}")))),
        };
        output.truncate(result.data_size_out as usize);
        Ok(Run { verdict, frame: output })
    }
}
