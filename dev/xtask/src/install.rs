//! `cargo xtask try-install`. It builds everything again, which is too slow for the tests.

use crate::commands::{Result, as_root, cargo, run_visibly, step, target_folder};

pub fn run() -> Result {
    let home = nd_lab::Scratch::new();
    step("Installing");
    let mut install = cargo("install --locked nd-server nd-client ndctl nd-boot --git");
    install.arg(format!("file://{}", nd_lab::workspace().display())).arg("--root").arg(home.path());
    run_visibly(install.arg("--target-dir").arg(target_folder()))?;
    step("Serving a first disk");
    let script = format!("PATH=$PWD/bin:$PATH; {}", nd_lab::FIRST_DISK);
    run_visibly(
        as_root("unshare")
            .args(["--net", "sh", "-ec", &format!("ip link set lo up; {script}")])
            .current_dir(home.path()),
    )
}
