//! Single packets: their text form, and why a policy treats one as it does.
