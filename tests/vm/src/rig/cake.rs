// SPDX-License-Identifier: GPL-2.0
//! The three qdiscs that take cake's options. Two of them want one name, so they take turns.

use std::ffi::CString;
use std::process::Command;

use nix::kmod::{DeleteModuleFlags, delete_module};

use super::eventually;
use super::tool::output;

pub const STAND_IN: &str = "sch_confucius_cake";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Server {
    Cake,
    StandIn,
    Confucius,
}

pub const OUR_SERVERS: [Server; 2] = [Server::StandIn, Server::Confucius];

/// Dead namespaces are cleared away in the background, and hold a module until then.
pub fn unload(module: &str) {
    let (name, folder) = (
        CString::new(module).unwrap(),
        format!("/sys/module/{module}"),
    );
    eventually(&format!("{module} could be unloaded"), || {
        !std::fs::exists(&folder).unwrap()
            || delete_module(&name, DeleteModuleFlags::O_NONBLOCK).is_ok()
    });
}

/// Gives the name back to cake, even after a failure, since other tests compare with it.
struct StandingIn;

impl Drop for StandingIn {
    fn drop(&mut self) {
        unload(STAND_IN);
    }
}

impl Server {
    /// Runs `test` with the name of this qdisc's kind. Its namespaces must end with it.
    pub fn serve<T>(self, test: impl FnOnce(&'static str) -> T) -> T {
        match self {
            Self::Confucius => test("confucius"),
            Self::Cake => {
                unload(STAND_IN);
                test("cake")
            }
            Self::StandIn => {
                unload("sch_cake");
                output(Command::new("modprobe").arg(STAND_IN));
                let _until_the_end = StandingIn;
                test("cake")
            }
        }
    }
}
