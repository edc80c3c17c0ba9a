//! Splits a line into words, and quotes a word so that it splits back to itself.

use std::borrow::Cow;

fn is_blank(letter: char) -> bool {
    letter.is_whitespace() || matches!(letter, '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2060}')
}

fn closing_quote(opening: char) -> Option<char> {
    match opening {
        '"' | '\'' => Some(opening),
        '“' => Some('”'),
        '‘' => Some('’'),
        _ => None,
    }
}

/// A `#` that starts a word starts a comment. Within double quotes, `\"` and `\\` stand for `"` and `\`.
pub(crate) fn split(line: &str) -> Result<Vec<String>, String> {
    let mut words = Vec::new();
    let mut letters = line.chars().peekable();
    while let Some(first) = letters.find(|letter| !is_blank(*letter)).filter(|first| *first != '#')
    {
        let mut word = String::new();
        if let Some(closing) = closing_quote(first) {
            loop {
                match letters.next() {
                    None => return Err(format!("a quote is left open: end it with {closing}")),
                    Some(letter) if letter == closing => break,
                    Some('\\') if first == '"' => {
                        word.push(
                            letters.next_if(|next| matches!(next, '"' | '\\')).unwrap_or('\\'),
                        );
                    }
                    Some(letter) => word.push(letter),
                }
            }
            if letters.peek().is_some_and(|next| !is_blank(*next) && *next != '#') {
                return Err("a word goes on after its closing quote: quote all of it".into());
            }
        } else {
            word.push(first);
            word.extend(std::iter::from_fn(|| letters.next_if(|next| !is_blank(*next))));
        }
        words.push(word);
    }
    Ok(words)
}

/// `word` as it must be written in a table.
pub fn quote(word: &str) -> Cow<'_, str> {
    let starts_plainly =
        word.chars().next().is_some_and(|first| first != '#' && closing_quote(first).is_none());
    if starts_plainly && !word.contains(is_blank) {
        return word.into();
    }
    format!("\"{}\"", word.replace('\\', "\\\\").replace('"', "\\\"")).into()
}

/// `word` with the typeset dashes of a manual page, and full-width letters, made ASCII. Not for paths.
pub(crate) fn plain(word: &str) -> String {
    word.chars()
        .map(|letter| match letter {
            '\u{2010}'..='\u{2015}' | '\u{2212}' => '-',
            '\u{ff01}'..='\u{ff5e}' => char::from_u32(letter as u32 - 0xfee0).unwrap_or(letter),
            _ => letter,
        })
        .collect()
}
