//! The files that TFTP and HTTP serve: a fixed list of names, none of which is taken as a path.

use std::io::{Cursor, Read};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::{Context, Result};

use super::limits::{LONGEST_TRANSFER, Recent, complain, lock};
use super::loaders::Loaders;
use super::script::{self, INITRAMFS, KERNEL, SCRIPT};
use super::volume::Volume;
use super::{Config, Site, Step};

pub struct Files {
    config: Config,
    site: Arc<dyn Site>,
    loaders: Loaders,
    /// Machines that have had their image chosen, and do not yet have both of its files.
    booting: Mutex<Recent<Ipv4Addr, Fetched>>,
}

#[derive(Clone, Copy, Default)]
struct Fetched {
    kernel: bool,
    initramfs: bool,
}

/// Who asks, and at which of our addresses.
#[derive(Clone, Copy)]
pub struct Asker {
    pub client: Ipv4Addr,
    pub server: Ipv4Addr,
    /// It wants only the size, and so is not starting a boot.
    pub is_looking: bool,
}

pub struct BootFile {
    pub size: u64,
    pub contents: Box<dyn Read>,
    role: Role,
}

#[derive(Clone, Copy)]
enum Role {
    Loader,
    Kernel,
    Initramfs,
}

impl Files {
    pub fn new(config: Config, site: Arc<dyn Site>, loaders: Loaders) -> Self {
        Self { config, site, loaders, booting: Mutex::new(Recent::new(LONGEST_TRANSFER)) }
    }

    pub fn are_for(&self, client: Ipv4Addr) -> bool {
        self.site.machine_at(client).is_some()
    }

    /// None if `name` is not on the list. An error is logged here.
    pub fn open(&self, name: &str, asker: Asker) -> Result<Option<BootFile>> {
        let name = name.strip_prefix('/').unwrap_or(name);
        let file = match name {
            SCRIPT => Ok(self.script(asker)),
            KERNEL => self.in_image(name, Role::Kernel, asker),
            INITRAMFS => self.in_image(name, Role::Initramfs, asker),
            _ => match self.loaders.path(name) {
                Some(path) => loader(&path).with_context(|| format!("cannot read {name}")),
                None => return Ok(None),
            },
        };
        file.map(Some).inspect_err(|error| complain(format!("{}: {error:#}", asker.client)))
    }

    /// Call when all of `file` has been sent.
    pub fn delivered(&self, file: &BootFile, client: Ipv4Addr) {
        let (mut booting, now) = (lock(&self.booting), Instant::now());
        let step = match (file.role, booting.get(&client, now).copied()) {
            (Role::Loader, _) => Step::Loader,
            (_, None) => return,
            (role, Some(mut fetched)) => {
                fetched.kernel |= matches!(role, Role::Kernel);
                fetched.initramfs |= matches!(role, Role::Initramfs);
                if !(fetched.kernel && fetched.initramfs) {
                    return booting.insert(client, fetched, now);
                }
                booting.remove(&client);
                Step::Kernel
            }
        };
        drop(booting);
        self.site.reached(None, Some(client), step);
    }

    fn script(&self, asker: Asker) -> BootFile {
        let server = SocketAddrV4::new(asker.server, self.config.http_port);
        let text = match self.command_line(asker) {
            Ok(line) => script::boot(server, &line),
            Err(error) => {
                complain(format!("{} cannot boot: {error:#}", asker.client));
                script::wait(server, &format!("{error:#}"))
            }
        };
        BootFile {
            size: text.len() as u64,
            contents: Box::new(Cursor::new(text)),
            role: Role::Loader,
        }
    }

    fn command_line(&self, asker: Asker) -> Result<String> {
        let machine = self.site.booting_machine(asker.client)?.context("it has left the table")?;
        let volume = self.volume(asker, true)?;
        volume.boot_file(KERNEL)?;
        volume.boot_file(INITRAMFS)?;
        let server = (asker.server, self.config.nd_port);
        script::command_line(server, &machine, &volume.options()?, &self.config.kernel_options)
    }

    fn in_image(&self, name: &str, role: Role, asker: Asker) -> Result<BootFile> {
        // A loader that reads no script starts a boot by fetching the kernel.
        let has_begun =
            lock(&self.booting).get(&asker.client, Instant::now()).is_some_and(|f| !f.kernel);
        let file =
            self.volume(asker, matches!(role, Role::Kernel) && !has_begun)?.boot_file(name)?;
        Ok(BootFile { size: file.size, contents: Box::new(file), role })
    }

    fn volume(&self, asker: Asker, starts_boot: bool) -> Result<Volume> {
        let is_new_boot = starts_boot && !asker.is_looking;
        let image = self.site.image_for(asker.client, is_new_boot)?;
        if is_new_boot {
            lock(&self.booting).insert(asker.client, Fetched::default(), Instant::now());
        }
        Volume::open(image)
    }
}

fn loader(path: &std::path::Path) -> std::io::Result<BootFile> {
    let file = std::fs::File::open(path)?;
    Ok(BootFile { size: file.metadata()?.len(), contents: Box::new(file), role: Role::Loader })
}
