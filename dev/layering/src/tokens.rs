//! Finds the paths and identifiers in code. It reads tokens, so that it sees into macros too.

use proc_macro2::{Delimiter, Spacing, TokenStream, TokenTree};
use syn::{ItemUse, UseTree};

/// A path as it is written, such as `super::layout::Unit`.
#[derive(Clone)]
pub(crate) struct WrittenPath {
    pub segments: Vec<String>,
    pub line: usize,
}

/// One name that a `use` brings into scope.
pub(crate) struct Use {
    /// `None` for a glob.
    pub name: Option<String>,
    pub path: WrittenPath,
}

pub(crate) struct Identifier {
    pub text: String,
    pub line: usize,
    /// Whether it follows `.` or `::`, and is not a field.
    pub is_method: bool,
}

/// What the code of one module says, apart from its tests.
#[derive(Default)]
pub(crate) struct Code {
    /// A `use` inside a function is taken to apply to the whole module.
    pub uses: Vec<Use>,
    /// The paths that make this module depend on another.
    pub paths: Vec<WrittenPath>,
    pub identifiers: Vec<Identifier>,
}

impl Code {
    /// A hidden `use` only keeps an old path alive. Names resolve through it, but it is no dependency.
    pub fn add_use(&mut self, item: &ItemUse, is_hidden: bool) {
        // `::name` is always another crate.
        let prefix: Vec<String> = item.leading_colon.iter().map(|_| "::".to_owned()).collect();
        for found in flatten(&item.tree, prefix) {
            if !is_hidden {
                let line: usize = found.path.line;
                for text in found.path.segments.iter().chain(&found.name) {
                    self.identifiers.push(Identifier {
                        text: text.clone(),
                        line,
                        is_method: false,
                    });
                }
                self.paths.push(found.path.clone());
            }
            self.uses.push(found);
        }
    }

    pub fn scan(&mut self, stream: TokenStream) {
        let tokens: Vec<TokenTree> = stream.into_iter().collect();
        let mut at: usize = 0;
        while at < tokens.len() {
            let (before, rest) = tokens.split_at(at);
            if let Some(length) = exempt_length(rest) {
                at += length;
            } else if let Some((item, length)) = leading_use(rest) {
                self.add_use(&item, false);
                at += length;
            } else {
                self.scan_first(before, rest);
                at += 1;
            }
        }
    }

    fn scan_first(&mut self, before: &[TokenTree], rest: &[TokenTree]) {
        match &rest[0] {
            TokenTree::Group(group) => self.scan(group.stream()),
            TokenTree::Ident(identifier) => {
                let line: usize = identifier.span().start().line;
                let last_two: &[TokenTree] = &before[before.len().saturating_sub(2)..];
                let follows_colons: bool = starts_with_colons(last_two);
                let is_range: bool = last_two.iter().all(|token| is_punct(Some(token), '.'));
                let follows_dot: bool = is_punct(before.last(), '.') && !is_range;
                let is_called: bool = is_group(rest.get(1), Delimiter::Parenthesis);
                let is_method: bool = follows_colons || (follows_dot && is_called);
                let text: String = identifier.to_string();
                let segments: Vec<String> = leading_path(rest);
                // A lone word in lower case that is not called is most likely a variable.
                let is_item: bool =
                    segments.len() > 1 || is_called || text.starts_with(char::is_uppercase);
                if is_item && !follows_colons && !follows_dot {
                    self.paths.push(WrittenPath { segments, line });
                }
                self.identifiers.push(Identifier { text, line, is_method });
            }
            TokenTree::Punct(_) | TokenTree::Literal(_) => {}
        }
    }
}

fn flatten(tree: &UseTree, mut segments: Vec<String>) -> Vec<Use> {
    let (last, alias) = match tree {
        UseTree::Path(path) => {
            segments.push(path.ident.to_string());
            return flatten(&path.tree, segments);
        }
        UseTree::Group(group) => {
            return group.items.iter().flat_map(|tree| flatten(tree, segments.clone())).collect();
        }
        UseTree::Glob(glob) => {
            let line: usize = glob.star_token.span.start().line;
            return vec![Use { name: None, path: WrittenPath { segments, line } }];
        }
        UseTree::Name(name) => (&name.ident, None),
        UseTree::Rename(rename) => (&rename.ident, Some(rename.rename.to_string())),
    };
    if last != "self" {
        segments.push(last.to_string());
    }
    let name: Option<String> = alias.or_else(|| segments.last().cloned());
    vec![Use { name, path: WrittenPath { segments, line: last.span().start().line } }]
}

/// If `tokens` start with an item for tests or a hidden forwarding function, how many tokens that takes.
fn exempt_length(tokens: &[TokenTree]) -> Option<usize> {
    let [hash, TokenTree::Group(attribute), item @ ..] = tokens else { return None };
    if !is_punct(Some(hash), '#') {
        return None;
    }
    let end: usize = item
        .iter()
        .position(|token| is_punct(Some(token), ';') || is_group(Some(token), Delimiter::Brace))?;
    let has_word = |word: &str| item[..end].iter().any(|token| is_word(token, word));
    // A field or a variant ends at a comma, and what follows it must not be skipped.
    let is_item: bool = ["fn", "const", "type", "use"].into_iter().any(has_word);
    let is_exempt: bool = match attribute.stream().to_string().replace(' ', "").as_str() {
        "cfg(test)" => is_item,
        "doc(hidden)" => is_item && has_word("pub"),
        _ => false,
    };
    is_exempt.then_some(end + 3)
}

/// The `use` that `tokens` start with, and how many tokens it takes.
fn leading_use(tokens: &[TokenTree]) -> Option<(ItemUse, usize)> {
    if !is_word(tokens.first()?, "use") {
        return None;
    }
    let length: usize = tokens.iter().position(|token| is_punct(Some(token), ';'))? + 1;
    let item: ItemUse = syn::parse2(tokens[..length].iter().cloned().collect()).ok()?;
    Some((item, length))
}

fn leading_path(mut tokens: &[TokenTree]) -> Vec<String> {
    let mut segments: Vec<String> = Vec::new();
    while let [TokenTree::Ident(segment), rest @ ..] = tokens {
        segments.push(segment.to_string());
        if !starts_with_colons(rest) {
            break;
        }
        tokens = &rest[2..];
    }
    segments
}

fn starts_with_colons(tokens: &[TokenTree]) -> bool {
    let [TokenTree::Punct(first), second, ..] = tokens else { return false };
    first.as_char() == ':' && first.spacing() == Spacing::Joint && is_punct(Some(second), ':')
}

fn is_punct(token: Option<&TokenTree>, wanted: char) -> bool {
    matches!(token, Some(TokenTree::Punct(punct)) if punct.as_char() == wanted)
}

fn is_group(token: Option<&TokenTree>, delimiter: Delimiter) -> bool {
    matches!(token, Some(TokenTree::Group(group)) if group.delimiter() == delimiter)
}

fn is_word(token: &TokenTree, word: &str) -> bool {
    matches!(token, TokenTree::Ident(identifier) if identifier == word)
}
