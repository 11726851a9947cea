# Simulates a rotating panel of weekly working hours: 40 districts, two sexes and six years, with
# each person followed for three. Nothing here is real.

set.seed(2016)
years <- 2020:2025
districts <- 40
cells <- expand.grid(sex = factor(c("men", "women")), district = seq_len(districts))
cells$people <- as.integer(
  round(rlnorm(districts, log(4000), 0.6)[cells$district] * runif(80, 0.9, 1.1))
)

deviation <- matrix(rnorm(2 * districts), districts) %*% chol(matrix(c(2, 0.1, 0.1, 0.09), 2))
cell <- rep(seq_len(nrow(cells)), cells$people)
district <- cells$district[cell]
woman <- cells$sex[cell] == "women"
children <- rpois(length(cell), runif(districts, 0.6, 1.3)[district])
level <- rnorm(length(cell), 0, 4)
errors <- matrix(rnorm(length(cell) * 6, 0, 3), ncol = 6)
for (k in 2:6) errors[, k] <- 0.4 * errors[, k - 1] + sqrt(1 - 0.4^2) * errors[, k]
hours <- 39 - 6 * woman - 1.2 * children + deviation[district, 1] + level + errors +
  outer(-0.2 + 0.5 * woman + deviation[district, 2], years - 2020)

# Cohorts enter from 2018 on, and one interview in ten is missed. Three districts have no sample.
sampled <- which(runif(length(cell)) < 0.0035 & !district %in% c(7, 19, 33))
unit <- rep(sampled, each = 3)
year <- rep(sample(2018:2025, length(sampled), TRUE), each = 3) + 0:2
kept <- year %in% years & runif(length(year)) > 0.1
unit <- unit[kept]
year <- year[kept]

codes <- function(district) {
  list(
    district = sprintf("H%02d", district),
    region = factor(sprintf("R%d", 1 + (district - 1) %/% 10))
  )
}
hours_panel <- data.frame(
  codes(district[unit]), person = match(unit, unique(unit)), sex = cells$sex[cell[unit]], year,
  children = children[unit], hours = round(hours[cbind(unit, year - 2019)], 1)
)
hours_districts <- data.frame(
  codes(cells$district), cells[c("sex", "people")],
  children = as.vector(tapply(children, cell, mean)),
  true_2020 = round(as.vector(tapply(hours[, 1], cell, mean)), 2),
  true_2025 = round(as.vector(tapply(hours[, 6], cell, mean)), 2)
)
save(hours_panel, file = "data/hours_panel.rda", compress = "xz")
save(hours_districts, file = "data/hours_districts.rda", compress = "xz")
