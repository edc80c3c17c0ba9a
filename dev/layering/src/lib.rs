//! Checks the structure of the workspace by reading its sources. CONTRIBUTING.md gives the rules.
//!
//! ```
//! use nd_layering::{Rule, Workspace};
//!
//! let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
//! let mut workspace = Workspace::read(&root)?;
//! workspace.keep_only("nd-layering")?;
//! assert!(Rule::Cycles.check(&workspace).is_empty());
//! # Ok::<(), String>(())
//! ```
//!
//! It follows names and does not infer types, so it does not see a call to a method of a type that the caller never
//! names. It does not expand macros, but it reads the paths in their definitions and arguments.

#![warn(missing_docs)]

mod cycles;
mod finding;
mod imports;
mod modules;
mod packages;
mod rules;
mod server;
mod tokens;
mod workspace;

pub use finding::Finding;
pub use rules::Rule;
pub use workspace::Workspace;
