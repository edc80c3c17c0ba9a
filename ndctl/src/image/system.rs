//! Making a Debian system boot from nd.
//!
//! Every change is made from within the system, where its links cannot lead to this machine's files.

use super::{bootstrap::kernels, recipe::Recipe, steps::Steps};
use anyhow::{Context, Result};
use std::{fs, path::Path};

macro_rules! hook_file {
    ($name:literal) => {
        (
            concat!("/etc/initramfs-tools/", $name),
            include_str!(concat!("../../../etc/initramfs-tools/", $name)),
        )
    };
}

const HOOK: [(&str, &str); 4] = [
    hook_file!("hooks/nd"),
    hook_file!("hooks/nd-drivers"),
    hook_file!("scripts/local-top/nd"),
    hook_file!("scripts/init-bottom/nd"),
];

/// Every machine fetches the initramfs at every boot, so one with every driver is worth a slow compression.
/// A system without zstd falls back on gzip, which has no such level.
const ALL_DRIVERS: &str = "export ND_DRIVERS=y
if [ \"$COMPRESS\" = zstd ] && command -v zstd > /dev/null; then COMPRESSLEVEL=19; fi
";

/// Runs in the system. What must differ between machines goes; the initramfs supplies it at boot.
const GENERALISE: &str = r#"
    rm -f /etc/ssh/ssh_host_* /var/lib/systemd/random-seed /etc/machine-id /var/lib/dbus/machine-id
    : > /etc/machine-id
    [ -s /etc/hosts ] || printf '127.0.0.1\tlocalhost\n::1\tlocalhost\n' > /etc/hosts
    # The disks of the machine that it came from are gone.
    touch /etc/fstab
    sed -Ei '\,^/dev/nd,! s,^(/dev/|(PART)?(UUID|LABEL)=),# &,' /etc/fstab
    grep -q '^/dev/nd0[[:space:]]' /etc/fstab || echo '/dev/nd0 / ext4 defaults 0 1' >> /etc/fstab
    systemctl --quiet enable systemd-networkd.service
"#;

/// Runs in the system: makes the kernel of the package `$1` the one that boots. With none, the present choice or the newest.
const CHOOSE_KERNEL: &str = r#"
    package=$1
    if [ -z "$package" ]; then
        kernel=$(readlink -e /vmlinuz) || kernel=$(ls -v /boot/vmlinuz-* | tail -n 1)
    fi
    # A metapackage leads to its kernel in a step or two.
    for step in 1 2 3; do
        [ -z "$kernel" ] || break
        kernel=$(dpkg-query -L "$package" | grep -m 1 '^/boot/vmlinuz-') ||
            package=$(dpkg-query -W -f '${Depends}' "$package" | grep -o 'linux-image-[^ ,]*' | head -n 1)
        [ -n "$package" ] || break
    done
    release=${kernel#/boot/vmlinuz-}
    [ -f "/boot/initrd.img-$release" ] || { echo "${1:-/vmlinuz} is not a kernel"; exit 1; }
    modinfo -k "$release" nbd > /dev/null 2>&1 || modinfo -k "$release" ublk_drv > /dev/null 2>&1 ||
        { echo "Linux $release has neither nbd nor ublk_drv"; exit 1; }
    ln -sf "boot/vmlinuz-$release" /vmlinuz
    ln -sf "boot/initrd.img-$release" /initrd.img
"#;

struct System<'a> {
    root: &'a Path,
    steps: &'a Steps,
}

pub fn make_bootable(root: &Path, recipe: &Recipe, steps: &Steps) -> Result<()> {
    let system = System { root, steps };
    let flags = recipe.flags;
    steps.begin("Setting the system up", 70..75);
    system.install_nd(recipe)?;
    system.script(GENERALISE, &[])?;
    system.allow_login(recipe)?;
    if let Some(options) = &flags.kernel_options {
        system.write("/etc/nd/cmdline", "644", format!("{options}\n"))?;
    }
    for folder in &flags.copy {
        system.lay_over(folder)?;
    }

    steps.begin("Making the initramfs", 75..90);
    for release in kernels(root) {
        for module in &flags.module {
            system.script(r#"modinfo -k "$1" "$2" > /dev/null"#, &[&release, module])?;
        }
        system.script(r#"mkinitramfs -o "/boot/initrd.img-$1" "$1""#, &[&release])?;
    }
    let chosen = recipe.kernel(flags.from.is_some());
    system.script(CHOOSE_KERNEL, &[chosen.unwrap_or_default()])
}

impl System<'_> {
    fn script(&self, script: &str, arguments: &[&str]) -> Result<()> {
        self.feed(script, arguments, Vec::new())
    }

    fn feed(&self, script: &str, arguments: &[&str], input: Vec<u8>) -> Result<()> {
        let mut shell = self.steps.command_in(self.root, "sh");
        self.steps.feed(shell.args(["-ec", script, "sh"]).args(arguments), input).map(drop)
    }

    fn write(&self, path: &str, mode: &str, contents: impl Into<Vec<u8>>) -> Result<()> {
        self.feed(r#"install -D -m "$2" /dev/stdin "$1""#, &[path, mode], contents.into())
    }

    fn install_nd(&self, recipe: &Recipe) -> Result<()> {
        let places = ["/usr/local/sbin/nd-init", "/usr/local/bin/nd-client"];
        for (program, place) in recipe.programs.iter().zip(places) {
            self.write(
                place,
                "755",
                fs::read(program).with_context(|| format!("cannot read {program:?}"))?,
            )?;
        }
        self.script("nd-client --version", &[])
            .context("nd-client cannot run in this system: build nd for its release of Debian")?;
        HOOK.into_iter().try_for_each(|(path, text)| self.write(path, "755", text))?;
        let flags = recipe.flags;
        // Left to guess, initramfs-tools would look at this machine's disks.
        let mut settings: String = format!(
            "MODULES=list\nexport FSTYPE=ext4\nRESUME=none\nexport ND_RDMA={}\n",
            if flags.rdma { "y" } else { "n" }
        );
        if !flags.minimal {
            settings += ALL_DRIVERS;
        }
        // It is read last, and so has the last word.
        self.write("/etc/initramfs-tools/conf.d/zz-nd", "644", settings)?;
        let add = r#"grep -qxF "$1" /etc/initramfs-tools/modules || echo "$1" >> /etc/initramfs-tools/modules"#;
        flags.module.iter().try_for_each(|module| self.script(add, &[module]))
    }

    fn allow_login(&self, recipe: &Recipe) -> Result<()> {
        if let Some(password) = &recipe.password {
            // Through PAM it would need what only a running system has.
            self.feed(
                "chpasswd --crypt-method YESCRYPT",
                &[],
                format!("root:{password}\n").into(),
            )?;
        }
        if let Some(keys) = &recipe.ssh_keys {
            let add = "umask 077; mkdir -p /root/.ssh; cat >> /root/.ssh/authorized_keys";
            self.feed(add, &[], keys.clone().into())?;
        }
        if recipe.flags.autologin {
            self.enable_autologin()?;
        }
        Ok(())
    }

    fn enable_autologin(&self) -> Result<()> {
        let gettys =
            [("getty", "--noclear"), ("serial-getty", "--keep-baud 115200,57600,38400,9600")];
        for (getty, options) in gettys {
            let unit = format!(
                "[Service]\nExecStart=\nExecStart=-/sbin/agetty --autologin root {options} - $TERM\n"
            );
            self.write(
                &format!("/etc/systemd/system/{getty}@.service.d/nd-autologin.conf"),
                "644",
                unit,
            )?;
        }
        Ok(())
    }

    /// Folders that the system has keep their modes, and its links to folders, such as `/bin`, stay links.
    fn lay_over(&self, folder: &Path) -> Result<()> {
        let pipe = r#"tar -C "$1" -c . | chroot "$2" tar -C / -x --no-same-owner --no-overwrite-dir --keep-directory-symlink"#;
        let mut bash = self.steps.command("bash");
        self.steps
            .run(bash.args(["-o", "pipefail", "-c", pipe, "bash"]).args([folder, self.root]))
            .map(drop)
    }
}
