//! Printing that neither panics on a closed pipe nor passes on control characters.

use anyhow::{Context, Result};
use partition_table::printable;
use serde::Serialize;
use std::io::{self, ErrorKind, Write};

/// A reader that has seen enough, such as `head`, is no error.
pub fn print(text: &str) -> Result<()> {
    let mut output = io::stdout().lock();
    match output.write_all(text.as_bytes()).and_then(|()| output.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(&(serde_json::to_string_pretty(value)? + "\n"))
}

/// Prints a reply that is only text. A refusal is an error.
pub fn print_reply(reply: nd_control::Reply) -> Result<()> {
    match reply {
        nd_control::Reply::Said(text) => print(&(printable(&text) + "\n")),
        nd_control::Reply::Refused { errors, .. } => anyhow::bail!(errors.join("; ")),
        _ => anyhow::bail!("the server gave the wrong answer: use the ndctl of its release"),
    }
}

/// Prints each message on standard error, after the program's name and `kind`.
pub fn print_errors(kind: &str, messages: &[String]) {
    for message in messages {
        // There is nowhere left to report that this failed.
        let _ = writeln!(io::stderr(), "ndctl: {kind}{}", printable(message));
    }
}

/// Asks on the terminal. Anything but yes is no.
pub fn confirm(question: &str) -> bool {
    let _ = write!(io::stderr(), "{question} [y/N] ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).is_ok()
        && matches!(&*answer.trim().to_lowercase(), "y" | "yes")
}

/// `1 unit`, `2 units`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Lines up `rows`, indented. The columns listed in `numeric` are set flush right.
pub fn columns<const N: usize>(rows: &[[String; N]], numeric: &[usize]) -> String {
    let rows: Vec<_> = rows.iter().map(|row| row.each_ref().map(|cell| printable(cell))).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let mut text = String::new();
    for row in rows {
        let mut line = String::new();
        for (column, (cell, width)) in row.iter().zip(widths).enumerate() {
            let padding = " ".repeat(width - cell.chars().count());
            line += &if numeric.contains(&column) {
                format!("  {padding}{cell}")
            } else {
                format!("  {cell}{padding}")
            };
        }
        text += line.trim_end();
        text.push('\n');
    }
    text
}

/// Empty if there are no rows.
pub fn section<const N: usize>(
    heading: [&str; N],
    numeric: &[usize],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = [heading.map(String::from)].into_iter().chain(rows).collect();
    if rows.len() == 1 { String::new() } else { columns(&rows, numeric) }
}
