# Writes the invented tables beside this script: Rscript tests/io/r/remake.R
# It needs the packages bit64, data.table, haven, rlang and tibble.
setwd(dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))))

life <- data.frame(age = 90:92, qx = c(0.2, 0.25, 1))
states <- c("well", "ill", "dead")
moves <- matrix(c(0.85, 0.1, 0.05, 0, 0.7, 0.3, 0, 0, 1), 3, byrow = TRUE, dimnames = list(states, states))
named <- moves
names(dimnames(named)) <- c("from", "to")
by_age <- array(c(moves, moves), c(3, 3, 2), list(from = states, to = states, age = 0:1))
by_year <- matrix(c(0.2, 0.25, 1, 0.4, 0.5, 1), 3, dimnames = list(90:92, 2019:2020))
fit <- list(tables = list(men = life, women = life[-1, ]), model = lm(qx ~ age, life))
wipe <- compiler::cmpfun(function() unlink("everything"))
delayedAssign("later", stop("This promise was evaluated."))
save(life, moves, named, by_age, by_year, fit, wipe, later, file = "several.RData", eval.promises = FALSE)
others <- list(as.raw(1:3), .BaseNamespaceEnv, as.environment("package:stats"), rlang::new_weakref(new.env()), 1i)
crowd <- list2env(c(setNames(as.list(1:1200), paste0("v", 1:1200)), list(a = others, z = life)))
suppressWarnings(save(list = ls(crowd), envir = crowd, file = "workspace.RData", compress = "xz"))
save(life, wipe, states, file = "one.RData", compress = "xz", version = 2)
saveRDS(data.table::as.data.table(life), "data_table.rds", compress = "bzip2")

kinds <- tibble::tibble(
  id = bit64::as.integer64(c("9007199254740993", "9007199254740992", NA)),
  text = c("d\u00e9pendant", iconv("\u00e2g\u00e9", "UTF-8", "latin1"), NA),
  spelled = as.character(c(1L, NA, 3L)),
  yes = c(TRUE, NA, FALSE),
  sex = factor(c("m", NA, "f"), c("f", "m", "x")),
  asked = addNA(factor(c("no", "yes", NA))),
  school = factor(c("high", "low", NA), c("low", "mid", "high"), ordered = TRUE),
  born = as.Date(c("1945-06-30", NA, "2000-01-01")),
  seen = as.POSIXct(c("2010-01-01", "2010-03-25", NA), tz = "Europe/Berlin"),
  stata = haven::labelled(c(1, 2, haven::tagged_na("r")), c(well = 1, ill = 2, refused = haven::tagged_na("r"))),
  spss = haven::labelled_spss(c(12, 99, 8), c("no answer" = 99), na_range = c(90, 99)),
  pair = cbind(time = 1:3, status = c(0, 1, 1))
)
saveRDS(kinds, "kinds.rds")
saveRDS(data.frame(age = 1:2e9), "long_sequence.rds")

clocks <- data.frame(parts = 1:3)
clocks$parts <- strptime(c("2010-01-01", "1945-06-30", NA), "%Y-%m-%d")
for (zone in c("Europe/Berlin", "Pacific/Auckland", "America/Los_Angeles")) {
  clocks[[basename(zone)]] <- .POSIXct(as.POSIXct(c("2010-01-01", "2010-07-01", NA), tz = zone), "")
}
clocks$hours <- .POSIXct(as.POSIXct(c("2010-01-01 08:10", "2010-07-01 21:30", NA), tz = "UTC"), "")
daily <- array(c(0.1, 0.2, 0.05, 0.25) / 365.25, c(2, 2), list(age = 90:91, sex = c("male", "female")))
class(daily) <- "ratetable"
bare <- unname(moves)
square <- cbind(c(0, 1), c(0.2, 1))
save(clocks, daily, bare, square, file = "special.RData")
saveRDS(life, "ascii.rds", ascii = TRUE)
