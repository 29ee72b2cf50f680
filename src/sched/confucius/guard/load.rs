// SPDX-License-Identifier: GPL-2.0

//! How busy the link is, as the guard measures it in each epoch.

/// What the link did in an epoch.
#[derive(Clone, Copy)]
pub struct Load {
    pub bytes: u32,
    /// Whether at some moment no flow waited.
    pub ran_dry: bool,
    /// Whether full packets of an unprotected flow had to queue or were held back.
    pub was_contested: bool,
}

impl Default for Load {
    /// An idle link's.
    #[inline(always)]
    fn default() -> Self {
        Self {
            bytes: 0,
            ran_dry: true,
            was_contested: false,
        }
    }
}

impl Load {
    pub fn had_room(&self) -> bool {
        self.ran_dry && !self.was_contested
    }
}
