//! `ndctl image build`: a Debian system that boots from nd, as one ext4 file.

mod bootstrap;
mod recipe;
mod steps;
mod system;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use nd_base::human_size;
use recipe::{Flags, Recipe};
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::ExitCode;
use steps::Steps;

/// Room for a machine's own files, when no size is given. The image is sparse, and clones cost what they write.
const FREE_BYTES: u64 = 4 << 30;

#[derive(Subcommand)]
pub enum Action {
    /// Make a Debian image that boots from nd, ready for `ndctl publish`; needs root, and no server
    Build(Box<Flags>),
}

pub fn run(Action::Build(flags): &Action) -> Result<ExitCode> {
    let recipe = Recipe::check(flags)?;
    let output = &flags.output;
    // Beside the output, so that a rename can finish the job.
    let work = tempfile::Builder::new()
        .prefix(".ndctl-image-")
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in(recipe.folder())
        .with_context(|| format!("cannot write beside {output:?}"))?;
    let root = work.path().join("root");
    let draft = work.path().join("image");

    let steps = Steps::new()?;
    bootstrap::fill(&root, &recipe, &steps)?;
    let has_time_client: bool = bootstrap::has_time_client(&root);
    system::make_bootable(&root, &recipe, &steps)?;
    steps.begin("Writing the image", 90..100);
    if recipe.wants_tar() {
        let mut tar = steps.command("tar");
        steps.run(
            tar.args(bootstrap::TAR_FLAGS)
                .arg("-cf")
                .arg(&draft)
                .arg("-C")
                .args([&root, Path::new(".")]),
        )?;
    } else {
        write_ext4(&root, &draft, flags.size, &steps)?;
    }
    let file = File::open(&draft)?;
    file.set_permissions(Permissions::from_mode(0o644))?;
    file.sync_all()
        .and_then(|()| fs::rename(&draft, output))
        .and_then(|()| File::open(recipe.folder())?.sync_all())
        .with_context(|| format!("cannot write {output:?}"))?;
    work.close().context("the image is made, but its working folder remains")?;
    drop(steps);

    if !recipe.has_login() && flags.from.is_none() && !recipe.wants_tar() {
        let advice = "nobody can log in; use --root-password-file, --ssh-key or --autologin";
        crate::output::print_errors("warning: ", &[advice.into()]);
    }
    if !has_time_client {
        let advice = "the image has no time client, as systemd-timesyncd could not be downloaded; \
            mend the system's apt sources, and build it again";
        crate::output::print_errors("warning: ", &[advice.into()]);
    }
    let size = human_size(file.metadata()?.len());
    crate::output::print(&format!("made {output:?}, of {size}\n"))?;
    Ok(ExitCode::SUCCESS)
}

fn write_ext4(root: &Path, image: &Path, size: Option<u64>, steps: &Steps) -> Result<()> {
    let usage = steps.run(steps.command("du").args(["-sx", "--block-size=1"]).arg(root))?;
    let used = usage.split_whitespace().next().and_then(|bytes| bytes.parse::<u64>().ok());
    let used = used.context("du gave no size")?;
    let size = size.unwrap_or((used + used / 4 + FREE_BYTES).next_multiple_of(1 << 30));
    ensure!(size > used, "the system's files take {}: give a larger --size", human_size(used));
    File::create(image)?
        .set_len(size / 4096 * 4096)
        .context("cannot make a file of that --size")?;
    let mut mke2fs = steps.command("mke2fs");
    // Left to the kernel, zeroing the inode tables would be written to every clone.
    mke2fs.args(["-q", "-t", "ext4", "-b", "4096", "-L", "nd-root", "-E", "lazy_itable_init=0"]);
    steps
        .run(mke2fs.arg("-d").args([root, image]))
        .with_context(|| format!("cannot put {} into {}", human_size(used), human_size(size)))?;
    Ok(())
}
