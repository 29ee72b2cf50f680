// SPDX-License-Identifier: GPL-2.0-only
//! The lab: calls, pages and downloads through real qdiscs, and reports on what they saw.

pub mod browser;
pub mod call;
pub mod capture;
pub mod cost;
pub mod csaqm;
pub mod driver;
pub mod experiment;
pub mod har;
pub mod households;
pub mod input;
pub mod inspect;
pub mod known;
pub mod net;
pub mod page;
pub mod report;
pub mod results;
pub mod run;
pub mod runner;
pub mod scenario;
pub mod sim;
pub mod stats;
pub mod tonopah;
pub mod trace;
pub mod traffic;
