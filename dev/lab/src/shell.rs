//! Running shell text in a guest, over a serial port that the kernel does not print on.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use crate::network::serial_number;
use crate::process::tail;

/// A script for `/bin/busybox`. A root file system that starts it, with `/run` writable, can be driven by [`crate::Guest::run`].
pub const AGENT: &str = include_str!("scripts/agent.sh");

/// Makes `text` one word of a shell command.
pub fn quote(text: impl AsRef<std::ffi::OsStr>) -> String {
    format!("'{}'", text.as_ref().to_string_lossy().replace('\'', r"'\''"))
}

/// Makes `path` one value in an option of QEMU, where a comma would end it.
pub(crate) fn quote_for_qemu(path: &std::path::Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}

/// Our end of the line to [`AGENT`].
pub(crate) struct Shell {
    line: UnixStream,
    received: Vec<u8>,
    ready: bool,
}

impl Shell {
    pub(crate) fn new(line: UnixStream) -> Self {
        Self { line, received: Vec::new(), ready: false }
    }

    pub(crate) fn wait_until_ready(&mut self, timeout: Duration) -> Result<(), String> {
        if !self.ready {
            self.read_until("nd-lab-ready\n", timeout)
                .map_err(|error| format!("it did not boot: {error}"))?;
            self.ready = true;
        }
        Ok(())
    }

    pub(crate) fn run(&mut self, script: &str, timeout: Duration) -> Result<(i32, String), String> {
        self.wait_until_ready(crate::PATIENCE)?;
        let mark = format!("nd-lab-command-{}", serial_number());
        write!(self.line, "{mark} {}\n{script}", script.len()).map_err(|_| "it is off")?;
        // An error message may name the script, which is `MARK.sh`, but never has a space after the mark.
        let output = self.read_until(&format!("{mark} "), timeout)?;
        let status = self.read_until("\n", timeout)?;
        Ok((status.parse().map_err(|_| format!("{status:?} is no exit status"))?, output))
    }

    /// Returns what comes before `end`, and consumes both.
    fn read_until(&mut self, end: &str, timeout: Duration) -> Result<String, String> {
        let start = Instant::now();
        let mut searched = 0;
        loop {
            if let Some(found) = self.received[searched..]
                .windows(end.len())
                .position(|bytes| bytes == end.as_bytes())
            {
                let text = String::from_utf8_lossy(&self.received[..searched + found]).into_owned();
                self.received.drain(..searched + found + end.len());
                return Ok(text);
            }
            searched = self.received.len().saturating_sub(end.len());
            let mut bytes = [0; 4096];
            let left = timeout.saturating_sub(start.elapsed()).max(Duration::from_millis(1));
            let problem = match self
                .line
                .set_read_timeout(Some(left))
                .and_then(|()| self.line.read(&mut bytes))
            {
                Ok(count @ 1..) => {
                    self.received.extend(&bytes[..count]);
                    continue;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    format!("no answer in {timeout:?}")
                }
                _ => "it went off".to_owned(),
            };
            return Err(format!("{problem}\n{}", tail(&String::from_utf8_lossy(&self.received))));
        }
    }
}
