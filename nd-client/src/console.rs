//! Lines for the user. Saying one allocates nothing, opens nothing and cannot panic.

use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{self, Write as _};
use std::sync::OnceLock;
use std::time::Duration;

pub(crate) const NOT_RESPONDING: &str = "file server not responding: still trying";
pub(crate) const SERVER_IS_BACK: &str = "file server OK";
/// A shorter outage is not reported.
pub(crate) const OUTAGE_NOTICE_DELAY: Duration = Duration::from_secs(2);

static KERNEL_LOG: OnceLock<Option<File>> = OnceLock::new();

/// Text of bounded length, in which control characters are shown as `?`.
#[derive(Clone, Copy, Debug)]
pub struct Line {
    bytes: [u8; 800],
    length: usize,
}

impl Line {
    /// Formats `text`, and cuts it short at 799 bytes.
    pub fn new(text: fmt::Arguments<'_>) -> Self {
        let mut line = Self { bytes: [0; 800], length: 0 };
        // An error only means that the text was cut short.
        let _ = line.write_fmt(text);
        line
    }

    /// The text, with no line end.
    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.bytes[..self.length]).unwrap_or_default()
    }
}

impl fmt::Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for letter in text.chars().map(|letter| if letter.is_control() { '?' } else { letter }) {
            // The last byte is kept for the end of the line.
            if self.length + letter.len_utf8() >= self.bytes.len() {
                return Err(fmt::Error);
            }
            self.length += letter.encode_utf8(&mut self.bytes[self.length..]).len();
        }
        Ok(())
    }
}

/// From now on lines go to the kernel's log, and so to the console, which needs no disk.
pub fn log_to_kernel() {
    KERNEL_LOG.get_or_init(|| File::options().write(true).open("/dev/kmsg").ok());
}

/// Writes one line to standard error, or after [`log_to_kernel`] to the kernel's log.
pub fn say(text: fmt::Arguments<'_>) {
    // Level 3, an error, is the lowest that a kernel booted with `quiet` shows. 24 marks it as a daemon's.
    let kernel_log = KERNEL_LOG.get().and_then(Option::as_ref);
    let priority: &str = if kernel_log.is_some() { "<27>" } else { "" };
    let mut line = Line::new(format_args!("{priority}nd: {text}"));
    line.bytes[line.length] = b'\n';
    let bytes = &line.bytes[..=line.length];
    let _ = match kernel_log {
        Some(mut log) => log.write_all(bytes),
        None => io::stderr().write_all(bytes),
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_one_line_of_bounded_length() {
        assert_eq!(Line::new(format_args!("a\nb\x1b[2J")).as_str(), "a?b?[2J");
        assert_eq!(Line::new(format_args!("{}", "é".repeat(1000))).as_str(), "é".repeat(399));
    }
}
