//! The checker itself, on small made-up workspaces.

#![cfg(test)]

use std::fs;

use nd_layering::{Finding, Rule, Workspace};

/// Each package is named after its folder, and has a plain manifest unless `files` has one.
fn workspace(members: &[&str], files: &[(&str, &str)]) -> Result<Workspace, String> {
    let root = tempfile::tempdir().unwrap();
    let write = |file: &str, text: &str| {
        let file = root.path().join(file);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, text).unwrap();
    };
    write("Cargo.toml", &format!("workspace.members = {members:?}"));
    for member in members.iter().filter(|member| !member.ends_with('*')) {
        write(&format!("{member}/Cargo.toml"), &format!("package.name = {member:?}"));
    }
    for (file, text) in files {
        write(file, text);
    }
    Workspace::read(root.path())
}

fn places(rule: Rule, workspace: &Workspace) -> Vec<String> {
    let place = |finding: &Finding| format!("{}:{}", finding.file.display(), finding.line);
    rule.check(workspace).iter().map(place).collect()
}

/// Whether a server that is all in one file breaks `rule`.
fn breaks(rule: Rule, source: &str) -> bool {
    let files = [("nd-server/src/lib.rs", source)];
    !rule.check(&workspace(&["nd-server"], &files).unwrap()).is_empty()
}

/// Whether `code`, in a module `a` that `b` imports, makes a cycle.
fn closes_cycle(code: &str) -> bool {
    let rest: &str = "mod b { use crate::a; pub struct B; pub fn f() {} } pub use b::B as Renamed;";
    breaks(Rule::Cycles, &format!("mod a {{ {code} }} {rest}"))
}

#[test]
fn a_cycle_is_reported_at_each_of_its_imports() {
    let files = [
        ("x/src/main.rs", "mod a; mod b; mod c; mod d;"),
        ("x/src/a.rs", "\nuse crate::{\n d,\n b::inner};"),
        ("x/src/b/mod.rs", "pub mod inner;"),
        ("x/src/b/inner.rs", "fn f() {\n super::super::c::g() }"),
        ("x/src/c.rs", "use super::a::*; pub fn g() {}"),
        ("x/src/d.rs", ""),
    ];
    let workspace: Workspace = workspace(&["x"], &files).unwrap();
    let expected = ["x/src/a.rs:4", "x/src/b/inner.rs:2", "x/src/c.rs:1"];
    assert_eq!(places(Rule::Cycles, &workspace), expected);
    assert!(Rule::Cycles.check(&workspace)[0].problem.ends_with("a -> b -> c -> a"));
}

#[test]
fn every_way_to_name_a_sibling_counts() {
    for code in [
        "use crate::b::B;",
        "use super::b::{self as other};",
        "use crate::Renamed;",
        "use super::*; fn g(_: Renamed) {}",
        "use super::*; fn g() { b::f() }",
        "fn g() { use crate::{b::f}; }",
        "fn g() { println!(\"{:?}\", crate::b::f()) }",
        "fn g() { for _ in 0..crate::b::f() {} }",
        "macro_rules! m { () => { $crate::b::f() } }",
        "struct S { field: Vec<super::b::B> }",
        "struct S { #[cfg(test)] x: u8, y: super::b::B }",
        "pub use crate::b::B;",
        "#[doc(hidden)] use crate::b::B;",
        "#[cfg(not(test))] use crate::b::B;",
    ] {
        assert!(closes_cycle(code), "{code}");
    }
}

#[test]
fn tests_old_names_and_other_crates_do_not_count() {
    for code in [
        "#[cfg(test)] mod tests { use crate::b::B; }",
        "struct S; impl S { #[cfg(test)] fn g() { crate::b::f() } }",
        "#[doc(hidden)] pub use crate::b::B;",
        "#[doc(hidden)] pub type Old = crate::b::B;",
        "#[doc(hidden)] pub mod old { pub use crate::b::*; }",
        "/// See [`crate::b::B`].\nfn g() { let _ = \"crate::b::B\"; }",
        "use b::B;",
        "use super::*; use ::b::f; fn g(b: u8) -> u8 { b.f() }",
        "use super::*; use other::Renamed; fn g(_: Renamed) {}",
    ] {
        assert!(!closes_cycle(code), "{code}");
    }
}

#[test]
fn an_old_name_does_not_hide_an_import() {
    assert!(closes_cycle("#[doc(hidden)] pub use crate::b::B; fn g(_: B) {}"));
}

#[test]
fn a_child_may_use_what_its_parent_defines_except_at_the_root() {
    let family: &str = "struct P(child::C); mod child { pub struct C; impl super::P {} }";
    assert!(!breaks(Rule::Cycles, &format!("mod parent {{ {family} }}")));
    assert!(breaks(Rule::Cycles, family));
}

#[test]
fn globs_that_import_each_other_are_a_cycle_and_not_a_hang() {
    assert!(breaks(
        Rule::Cycles,
        "mod a { use crate::b::*; fn f(_: X) {} } mod b { use crate::a::*; }"
    ));
}

#[test]
fn an_import_may_point_down_but_not_up() {
    let order = ["admin", "doors", "backends", "core", "io", "model"];
    let imports = |from: &str, to: &str| format!("mod {from} {{ use crate::{to}; }} mod {to} {{}}");
    for (index, upper) in order.iter().enumerate() {
        for lower in &order[index + 1..] {
            assert!(!breaks(Rule::Layers, &imports(upper, lower)), "{upper} {lower}");
            assert!(breaks(Rule::Layers, &imports(lower, upper)), "{lower} {upper}");
        }
    }
    assert!(!breaks(Rule::Layers, &imports("web", "admin")));
    assert!(!breaks(Rule::Layers, &imports("admin", "server")));
    assert!(breaks(Rule::Layers, &imports("doors", "server")));
}

#[test]
fn doors_and_backends_share_only_what_is_listed() {
    let imports = |folder: &str, to: &str| {
        format!("mod {folder} {{ mod one {{ use super::{to}; }} mod {to} {{}} }}")
    };
    assert!(breaks(Rule::Independence, &imports("doors", "two")));
    assert!(breaks(Rule::Independence, &imports("backends", "two")));
    assert!(!breaks(Rule::Independence, &imports("doors", "stream")));
    assert!(!breaks(Rule::Independence, &imports("admin", "two")));
}

#[test]
fn the_core_is_read_word_by_word() {
    let is_refused = |code: &str| breaks(Rule::CoreWords, &format!("mod core {{ {code} }}"));
    for code in [
        "struct NbdLease;",
        "const MAX_LEGS: u8 = 4;",
        "mod pooling {}",
        "use other::Rdma;",
        "fn f(lease: L) -> bool { lease.clone.is_some() }",
        "fn f() { debug!(\"{}\", is_sun2) }",
    ] {
        assert!(is_refused(code), "{code}");
    }
    for code in [
        "#[derive(Clone)] struct Legal;",
        "fn f() { a.clone(); Arc::clone(&b); c.iter().cloned(); }",
        "/// A clone.\n#[serde(rename = \"pool\")] struct S;",
        "#[cfg(test)] mod tests { struct Pool; }",
    ] {
        assert!(!is_refused(code), "{code}");
    }
    assert!(!breaks(Rule::CoreWords, "mod backends { struct Pool; }"));
}

#[test]
fn a_library_may_not_depend_on_a_program_or_on_another_protocol() {
    let manifest = |name: &str| {
        format!("package.name = {name:?}\n[dependencies]\nprogram.workspace = true\nrtrs = \"1\"")
    };
    let files = [
        ("program/src/main.rs", ""),
        ("proto/nbd/Cargo.toml", &manifest("nbd")),
        ("rnbd/Cargo.toml", &manifest("rnbd")),
        ("dev/fuzz/Cargo.toml", &manifest("nd-fuzz")),
    ];
    let mut workspace =
        workspace(&["program", "rtrs", "rnbd", "proto/*", "dev/*"], &files).unwrap();
    let expected = ["proto/nbd/Cargo.toml:3", "proto/nbd/Cargo.toml:4", "rnbd/Cargo.toml:3"];
    assert_eq!(places(Rule::Dependencies, &workspace), expected);

    workspace.keep_only("rnbd").unwrap();
    assert_eq!(places(Rule::Dependencies, &workspace), ["rnbd/Cargo.toml:3"]);
    assert!(workspace.keep_only("misspelt").unwrap_err().contains("program, rtrs"));
}

#[test]
fn a_library_needs_the_lint_and_an_example_that_runs() {
    let is_refused = |fence: &str, code: &str, level: &str| {
        let source = format!("//! ```{fence}\n//! {code}\n//! ```\n#![{level}(missing_docs)]");
        breaks(Rule::Documentation, &source)
    };
    assert!(!is_refused("", "assert!(f());", "warn"));
    assert!(is_refused("", "assert!(f());", "allow"));
    assert!(is_refused("", "f();", "warn"));
    for fence in ["no_run", "ignore", "text"] {
        assert!(is_refused(fence, "assert!(f());", "warn"), "{fence}");
    }
}

#[test]
fn a_path_attribute_is_found() {
    let files = [("fuzz/src/lib.rs", "\n#[path = \"../../x.rs\"]\nmod x;"), ("x.rs", "")];
    let workspace: Workspace = workspace(&["fuzz"], &files).unwrap();
    assert_eq!(places(Rule::PathAttributes, &workspace), ["fuzz/src/lib.rs:2"]);
}

#[test]
fn a_file_that_cannot_be_read_is_an_error_and_not_a_pass() {
    let error = |source: &str| workspace(&["x"], &[("x/src/lib.rs", source)]).err().unwrap();
    assert!(error("mod missing;").contains("x/src/missing"));
    assert!(error("\nstruct 1;").contains("x/src/lib.rs:2"));
}
