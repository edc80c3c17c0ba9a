//! Reads `nd.toml` as the flags that its keys stand for.

use clap::{Arg, ArgAction, Command, ValueHint};
use partition_table::{printable, read_text};
use std::{error::Error, ffi::OsString, fs::File, path::Path};
use toml::de::{DeTable, DeValue};

/// The file's keys as flags of `program`, but for those that are `overridden`. Each error has its line and remedy.
pub(super) fn read_settings(
    program: &Command,
    path: &Path,
    overridden: impl Fn(&Arg) -> bool,
) -> Result<Vec<OsString>, Vec<String>> {
    let text = File::open(path).map_err(Into::into).and_then(read_text).map_err(|error| {
        vec![format!("cannot read the settings {path:?} ({error}): name a file like nd.toml.example with --config")]
    })?;
    let text: String = text.lines().map(normalize_line).collect();
    let line_starts: Vec<usize> = text.match_indices('\n').map(|(at, _)| at + 1).collect();
    let line_of = |at: usize| 1 + line_starts.partition_point(|start| *start <= at);
    let (table, syntax) = DeTable::parse_recoverable(&text);
    let mut errors: Vec<(usize, String)> = Vec::new();
    for error in syntax {
        let message =
            format!("{}: write each setting once, as key = \"value\"", error.message().trim_end());
        errors.push((error.span().map_or(1, |span| line_of(span.start)), message));
    }
    let mut built: Command = program.clone();
    built.build();
    let mut keys: Vec<&Arg> = built.get_arguments().filter(|flag| is_key(flag)).collect();
    keys.sort_by_key(|flag| flag.get_display_order());
    let mut settings: Vec<OsString> = Vec::new();
    let mut seen: Vec<String> = Vec::new();
    for (key, value) in table.get_ref() {
        let name = key.get_ref().to_ascii_lowercase().replace('_', "-");
        let flags = match keys.iter().find(|flag| flag.get_long() == Some(&name)) {
            Some(_) if seen.contains(&name) => Err(format!("{name} is set twice: remove one")),
            Some(flag) => as_flags(program, flag, value.get_ref(), path.parent().unwrap_or(path))
                .map(|flags| if overridden(flag) { Vec::new() } else { flags })
                .map_err(|remedy| format!("{name} cannot have this value: {remedy}")),
            None => {
                let known: Vec<_> = keys.iter().filter_map(|flag| flag.get_long()).collect();
                Err(format!(
                    "{:?} is not a setting: write one of {}",
                    key.get_ref(),
                    known.join(", ")
                ))
            }
        };
        match flags {
            Ok(flags) => {
                settings.extend(flags);
                seen.push(name);
            }
            Err(message) => errors.push((line_of(key.span().start), message)),
        }
    }
    errors.sort_by_key(|(line, _)| *line);
    errors.dedup_by_key(|(line, _)| *line);
    let describe = |(line, message)| printable(&format!("{}:{line}: {message}", path.display()));
    if errors.is_empty() { Ok(settings) } else { Err(errors.into_iter().map(describe).collect()) }
}

fn is_key(flag: &Arg) -> bool {
    !matches!(flag.get_long(), None | Some("config" | "completions" | "help" | "version"))
}

/// The arguments that give `flag` this `value`. Paths are relative to `folder`. An error says what to write instead.
fn as_flags(
    program: &Command,
    flag: &Arg,
    value: &DeValue<'_>,
    folder: &Path,
) -> Result<Vec<OsString>, String> {
    let name = format!("--{}", flag.get_long().unwrap_or_default());
    let is_path = flag.get_value_hint() == ValueHint::AnyPath;
    let text = match (value, flag.get_action()) {
        (DeValue::Array(values), ArgAction::Append) => {
            let flags = values.iter().map(|value| as_flags(program, flag, value.get_ref(), folder));
            return flags.collect::<Result<Vec<_>, _>>().map(|flags| flags.concat());
        }
        (DeValue::Boolean(on), ArgAction::SetTrue) => {
            return Ok(if *on { vec![name.into()] } else { Vec::new() });
        }
        (_, ArgAction::SetTrue) => return Err("write true or false, without quotes".into()),
        (DeValue::String(text), _) if text.contains(char::REPLACEMENT_CHARACTER) => {
            return Err("it is not UTF-8, so save the file as UTF-8".into());
        }
        (DeValue::String(text), _) if !text.is_empty() => text.to_string(),
        (DeValue::Integer(number), ArgAction::Set) if !is_path => number.to_string(),
        (DeValue::Boolean(on), ArgAction::Set) if !is_path => on.to_string(),
        _ => return Err("write one value, in quotes".into()),
    };
    let mut argument = OsString::from(name + "=");
    argument.push(if is_path { folder.join(text) } else { text.into() });
    match program.clone().try_get_matches_from(["nd-server".into(), argument.clone()]) {
        Ok(_) => Ok(vec![argument]),
        Err(error) => Err(error.source().map_or(error.kind().to_string(), ToString::to_string)),
    }
}

/// `line` without its comment, and with what a word processor makes of quotes, dashes and spaces undone.
/// Text within quotes is left alone.
fn normalize_line(line: &str) -> String {
    let mut typed = String::with_capacity(line.len() + 1);
    // The quote that began the text that `letter` is in.
    let mut opening: Option<char> = None;
    let mut escaped: bool = false;
    for letter in line.chars() {
        let plain = match (opening, letter) {
            (None, '#') => break,
            (None, '"' | '“') | (Some('“'), '”') => '"',
            (None, '\'' | '‘') | (Some('‘'), '’') => '\'',
            (None, '\u{2010}'..='\u{2015}' | '\u{2212}') => '-',
            (None, '\u{200b}') => ' ',
            (None, _) if letter.is_whitespace() => ' ',
            _ => letter,
        };
        opening = match (opening, plain) {
            (None, '"' | '\'') => Some(letter),
            (Some('"' | '“'), '"') if !escaped => None,
            (Some('\'' | '‘'), '\'') => None,
            _ => opening,
        };
        escaped = !escaped && letter == '\\';
        typed.push(plain);
    }
    typed + "\n"
}
