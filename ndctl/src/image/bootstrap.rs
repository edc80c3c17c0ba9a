//! Getting a Debian system with the right packages into a folder.

use super::recipe::{Recipe, TIME_CLIENTS};
use super::steps::Steps;
use anyhow::{Context, Result, ensure};
use std::fs;
use std::path::{Path, PathBuf};

pub const TAR_FLAGS: [&str; 4] = ["--numeric-owner", "--xattrs", "--xattrs-include=*", "--sparse"];

/// Runs in the system, with this machine's resolv.conf as input. Starts no service, and puts back the files that it replaces.
/// `$1` names packages that it can do without, where they cannot be downloaded.
const INSTALL: &str = r#"
    replaced="/etc/resolv.conf /usr/sbin/policy-rc.d"
    for file in $replaced; do
        if [ -e $file ] || [ -L $file ]; then mv $file $file.nd-kept; fi
    done
    cat > /etc/resolv.conf
    printf '#!/bin/sh\nexit 101\n' > /usr/sbin/policy-rc.d; chmod +x /usr/sbin/policy-rc.d
    optional=$1; shift
    install="apt-get -q install --yes --no-install-recommends -o Dpkg::Use-Pty=false"
    apt-get -q update || [ $# = 0 ]
    $install --download-only $optional || optional=
    [ -z "$*$optional" ] || $install "$@" $optional
    apt-get clean
    for file in $replaced; do
        # A link is systemd-resolved's, which has just been installed.
        if [ -L $file ]; then rm -f $file.nd-kept; else rm $file; fi
        if [ -e $file.nd-kept ] || [ -L $file.nd-kept ]; then mv $file.nd-kept $file; fi
    done
"#;

/// Makes `root`.
pub fn fill(root: &Path, recipe: &Recipe, steps: &Steps) -> Result<()> {
    let Some(source) = &recipe.flags.from else { return bootstrap(root, recipe, steps) };
    steps.begin("Copying the system", 0..20);
    if source.is_dir() {
        let mut copy = steps.command("cp");
        copy.args(["--archive", "--one-file-system", "--reflink=auto", "--"]);
        steps.run(copy.arg(source.join(".")).arg(root))?;
    } else {
        steps.run(steps.command("mkdir").arg(root))?;
        // tar would take a relative name with a colon for another machine's.
        let mut tar = steps.command("tar");
        steps
            .run(tar.args(TAR_FLAGS).arg("-xf").arg(source.canonicalize()?).arg("-C").arg(root))?;
    }
    let status = fs::read(root.join("var/lib/dpkg/status")).with_context(|| {
        format!("{source:?} is not the top of a Debian system: it has no dpkg status")
    })?;
    for folder in ["dev", "proc", "run", "sys"].map(|name| root.join(name)) {
        ensure!(!folder.is_symlink(), "{source:?} has a link where {folder:?} should be a folder");
        fs::create_dir_all(folder)?;
    }

    let status = String::from_utf8_lossy(&status);
    let mut missing = recipe.packages(!kernels(root).is_empty());
    missing.retain(|package| !is_installed(&status, package));
    let time_client: Option<&str> = recipe.time_client().filter(|_| !has_time_client(root));
    if !missing.is_empty() || time_client.is_some() {
        steps.begin("Installing packages", 20..70);
        let mut install = steps.command_in(root, "sh");
        install.args(["-ec", INSTALL, "sh", time_client.unwrap_or_default()]).args(missing);
        steps.feed(&mut install, fs::read("/etc/resolv.conf").unwrap_or_default())?;
    }
    Ok(())
}

/// The releases of the system's kernels.
pub fn kernels(root: &Path) -> Vec<String> {
    let names = files_in(&root.join("boot"));
    let release =
        |file: &PathBuf| Some(file.file_name()?.to_str()?.strip_prefix("vmlinuz-")?.to_owned());
    names.iter().filter_map(release).collect()
}

pub fn has_time_client(root: &Path) -> bool {
    let status: Vec<u8> = fs::read(root.join("var/lib/dpkg/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    TIME_CLIENTS.iter().any(|package| is_installed(&status, package))
}

fn is_installed(dpkg_status: &str, package: &str) -> bool {
    dpkg_status.split("\n\n").any(|entry| {
        entry.lines().any(|line| line.strip_prefix("Package: ") == Some(package))
            && entry
                .lines()
                .any(|line| line.starts_with("Status: ") && line.ends_with(" installed"))
    })
}

fn bootstrap(root: &Path, recipe: &Recipe, steps: &Steps) -> Result<()> {
    steps.begin("Installing Debian", 0..70);
    let suite = recipe.flags.suite.clone().map_or_else(this_suite, Ok)?;
    let sources = apt_sources();
    ensure!(!sources.is_empty(), "this machine has no apt sources: add some, or use --from");
    // How this machine reaches its sources. A proxy's password must stay off command lines, and out of the image.
    let settings = root.with_file_name("apt.conf");
    let select = "apt-config dump | grep -Ei '^Acquire::(https?::Proxy|Check-)' > \"$1\"; true";
    steps.run(steps.command("sh").args(["-c", select, "sh"]).arg(&settings))?;

    let mut mmdebstrap = steps.command("mmdebstrap");
    mmdebstrap.args(["--mode=root", "--variant=minbase", "--format=directory", "--verbose"]);
    let packages = recipe.packages(false).into_iter().chain(recipe.time_client());
    mmdebstrap.args(packages.map(|package| format!("--include={package}")));
    mmdebstrap.arg("--aptopt").arg(settings).arg(suite).arg(root);
    steps.run(mmdebstrap.args(sources.iter().map(|(file, _)| file)))?;

    for this_machines in ["etc/apt/apt.conf.d/99mmdebstrap", "etc/hostname"] {
        let _ = fs::remove_file(root.join(this_machines));
    }
    // Without the keys that its sources name, the image could install nothing more.
    for key in sources.iter().flat_map(|(_, text)| named_keys(text)) {
        let mut copy = steps.command_in(root, "sh");
        copy.args(["-ec", r#"[ -e "$1" ] || { mkdir -p "${1%/*}"; cat > "$1"; }"#, "sh", key]);
        steps.feed(&mut copy, fs::read(key).with_context(|| format!("cannot read {key:?}"))?)?;
    }
    Ok(())
}

fn this_suite() -> Result<String> {
    let release = fs::read_to_string("/etc/os-release").unwrap_or_default();
    let name = release.lines().find_map(|line| line.strip_prefix("VERSION_CODENAME="));
    Ok(name.context("this machine's release has no name: give --suite")?.trim_matches('"').into())
}

/// The files that list any source, and their lines without the comments.
fn apt_sources() -> Vec<(PathBuf, String)> {
    let mut files = files_in("/etc/apt/sources.list.d".as_ref());
    files.insert(0, "/etc/apt/sources.list".into());
    files.retain(|file| file.extension().is_some_and(|kind| kind == "list" || kind == "sources"));
    let read = |file: PathBuf| {
        let text = fs::read_to_string(&file).ok()?;
        let lines: Vec<_> = text.lines().filter_map(|line| line.split('#').next()).collect();
        Some((file, lines.join("\n"))).filter(|(_, text)| !text.trim().is_empty())
    };
    files.into_iter().filter_map(read).collect()
}

fn named_keys(sources: &str) -> impl Iterator<Item = &str> {
    let words = sources.split([' ', '\t', '\n', '=', ',', ']']);
    let is_key = |word: &&str| [".gpg", ".asc", ".pgp"].iter().any(|kind| word.ends_with(kind));
    words.filter(|word| word.starts_with('/')).filter(is_key)
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> =
        fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    files.sort();
    files
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_found_in_both_forms_of_source() {
        let sources =
            "deb [arch=amd64 signed-by=/k/a.gpg] file:/debian x main\nSigned-By: /k/b.asc\n";
        assert_eq!(named_keys(sources).collect::<Vec<_>>(), ["/k/a.gpg", "/k/b.asc"]);
    }

    #[test]
    fn a_removed_package_is_not_installed() {
        let status = "Package: a\nStatus: deinstall ok config-files\n\nPackage: ab\nStatus: hold ok installed\n";
        assert!(!is_installed(status, "a") && is_installed(status, "ab"));
    }
}
