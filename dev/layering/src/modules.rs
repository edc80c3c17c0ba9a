//! Reads the tree of modules of one crate.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use proc_macro2::TokenStream;
use syn::parse::{Parse, ParseStream, Parser};
use syn::{Attribute, Expr, ExprLit, Ident, Item, ItemMod, Lit, Meta, Token, Visibility};

use crate::tokens::{Code, Identifier};

/// The names from the crate's root down to a module. The root's is empty.
pub(crate) type ModulePath = Vec<String>;

#[derive(Default)]
pub(crate) struct Module {
    /// Relative to the workspace's root.
    pub file: PathBuf,
    /// The names of its own items, apart from modules.
    pub defines: BTreeSet<String>,
    pub code: Code,
}

/// A library or a program, without its test modules.
#[derive(Default)]
pub(crate) struct Crate {
    pub root_file: PathBuf,
    pub modules: BTreeMap<ModulePath, Module>,
    /// The lints that the root turns on.
    pub lints: BTreeSet<String>,
    /// The lines of the root's documentation.
    pub documentation: Vec<String>,
    /// The file and line of each `#[path]`.
    pub path_attributes: Vec<(PathBuf, usize)>,
}

/// Where a module is.
#[derive(Clone)]
struct Place<'a> {
    workspace: &'a Path,
    path: ModulePath,
    file: PathBuf,
    /// Where the files of its children are.
    folder: PathBuf,
    is_hidden: bool,
}

/// The contents of a file or of an inline module.
struct Body {
    attributes: Vec<Attribute>,
    /// Each item, with its tokens.
    items: Vec<(Item, TokenStream)>,
}

impl Crate {
    pub fn read(workspace: &Path, root_file: &Path) -> Result<Self, String> {
        let mut this = Self { root_file: root_file.to_owned(), ..Self::default() };
        let body: Body = Body::read(workspace, root_file)?;
        for attribute in &body.attributes {
            if let Some(text) = string_value(attribute, "doc") {
                this.documentation.extend(text.lines().map(String::from));
            }
            for level in ["warn", "deny", "forbid"] {
                this.lints.extend(arguments(attribute, level));
            }
        }
        let place = Place {
            workspace,
            path: Vec::new(),
            file: root_file.to_owned(),
            folder: root_file.with_file_name(""),
            is_hidden: false,
        };
        this.add_module(&place, body)?;
        Ok(this)
    }

    fn add_module(&mut self, place: &Place<'_>, body: Body) -> Result<(), String> {
        let mut module = Module { file: place.file.clone(), ..Module::default() };
        for (item, tokens) in body.items {
            let attributes: Vec<Attribute> = leading_attributes(tokens.clone());
            if has(&attributes, "cfg", "test") {
                continue;
            }
            let is_hidden: bool = has(&attributes, "doc", "hidden");
            match &item {
                Item::Use(item) => {
                    let is_public: bool = matches!(item.vis, Visibility::Public(_));
                    module.code.add_use(item, is_public && (is_hidden || place.is_hidden));
                }
                Item::Mod(child) => {
                    if !is_hidden {
                        let text: String = child.ident.to_string();
                        let line: usize = child.ident.span().start().line;
                        module.code.identifiers.push(Identifier { text, line, is_method: false });
                    }
                    self.add_child(place, child, tokens)?;
                }
                Item::Type(alias) if place.is_hidden => {
                    module.defines.insert(alias.ident.to_string());
                }
                _ => {
                    module.defines.extend(name_of(&item).map(Ident::to_string));
                    module.code.scan(tokens);
                }
            }
        }
        self.modules.insert(place.path.clone(), module);
        Ok(())
    }

    fn add_child(
        &mut self,
        parent: &Place<'_>,
        child: &ItemMod,
        tokens: TokenStream,
    ) -> Result<(), String> {
        let name: String = child.ident.to_string();
        let mut place: Place<'_> = parent.clone();
        place.folder.push(&name);
        place.path.push(name);
        place.is_hidden |= has(&child.attrs, "doc", "hidden");
        if let Some(proc_macro2::TokenTree::Group(braces)) = tokens.into_iter().last() {
            let body: Body =
                syn::parse2(braces.stream()).map_err(|error| syntax_error(&parent.file, &error))?;
            return self.add_module(&place, body);
        }
        place.file = place.folder.with_extension("rs");
        if !place.workspace.join(&place.file).exists() {
            place.file = place.folder.join("mod.rs");
        }
        for attribute in &child.attrs {
            if let Some(path) = string_value(attribute, "path") {
                let line: usize = attribute.pound_token.span.start().line;
                self.path_attributes.push((parent.file.clone(), line));
                place.file = parent.file.with_file_name(path);
                place.folder = place.file.with_file_name("");
            }
        }
        let body: Body = Body::read(place.workspace, &place.file)?;
        if has(&body.attributes, "cfg", "test") {
            return Ok(());
        }
        self.add_module(&place, body)
    }
}

impl Body {
    fn read(workspace: &Path, file: &Path) -> Result<Self, String> {
        let text: String = std::fs::read_to_string(workspace.join(file))
            .map_err(|error| format!("cannot read {}: {error}", file.display()))?;
        syn::parse_str(&text).map_err(|error| syntax_error(file, &error))
    }
}

impl Parse for Body {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        let attributes: Vec<Attribute> = input.call(Attribute::parse_inner)?;
        let mut items: Vec<(Item, TokenStream)> = Vec::new();
        while !input.is_empty() {
            let mut cursor = input.cursor();
            let item: Item = input.parse()?;
            let mut tokens = TokenStream::new();
            while cursor < input.cursor()
                && let Some((token, next)) = cursor.token_tree()
            {
                tokens.extend([token]);
                cursor = next;
            }
            items.push((item, tokens));
        }
        Ok(Self { attributes, items })
    }
}

fn syntax_error(file: &Path, error: &syn::Error) -> String {
    format!("cannot parse {}:{}: {error}", file.display(), error.span().start().line)
}

fn name_of(item: &Item) -> Option<&Ident> {
    match item {
        Item::Const(item) => Some(&item.ident),
        Item::Enum(item) => Some(&item.ident),
        Item::Fn(item) => Some(&item.sig.ident),
        Item::Macro(item) => item.ident.as_ref(),
        Item::Static(item) => Some(&item.ident),
        Item::Struct(item) => Some(&item.ident),
        Item::Trait(item) => Some(&item.ident),
        Item::Type(item) => Some(&item.ident),
        Item::Union(item) => Some(&item.ident),
        _ => None,
    }
}

fn leading_attributes(item: TokenStream) -> Vec<Attribute> {
    let parser = |input: ParseStream<'_>| {
        let attributes: Vec<Attribute> = input.call(Attribute::parse_outer)?;
        input.parse::<TokenStream>()?;
        Ok(attributes)
    };
    parser.parse2(item).unwrap_or_default()
}

/// Whether one of `attributes` is `#[name(argument)]`.
fn has(attributes: &[Attribute], name: &str, argument: &str) -> bool {
    attributes.iter().flat_map(|attribute| arguments(attribute, name)).any(|it| it == argument)
}

/// The plain words in `#[name(a, b)]`.
fn arguments(attribute: &Attribute, name: &str) -> Vec<String> {
    if !attribute.path().is_ident(name) {
        return Vec::new();
    }
    let list =
        attribute.parse_args_with(syn::punctuated::Punctuated::<Meta, Token![,]>::parse_terminated);
    let word = |meta: Meta| Some(meta.require_path_only().ok()?.get_ident()?.to_string());
    list.into_iter().flatten().filter_map(word).collect()
}

/// The text in `#[name = "text"]`.
fn string_value(attribute: &Attribute, name: &str) -> Option<String> {
    let pair = attribute.meta.require_name_value().ok()?;
    match &pair.value {
        Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) if pair.path.is_ident(name) => {
            Some(text.value())
        }
        _ => None,
    }
}
