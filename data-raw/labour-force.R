# Simulates a labour force survey with the shape of that in Saei and Taylor (2012): 406 districts by
# six groups of age and sex. Nothing here is real.

set.seed(2012)
districts <- 406
groups <- paste(rep(c("men", "women"), each = 3), c("16-24", "25-49", "50+"))
district <- rep(seq_len(districts), each = 6)
group <- rep(1:6, districts)

people <- rlnorm(districts, log(95000), 0.55)[district] *
  c(0.075, 0.22, 0.19, 0.075, 0.22, 0.22)[group]
population <- as.integer(round(people * rlnorm(length(group), 0, 0.08)))
claiming <- c(-2.8, -3.3, -4.3, -3.5, -4.3, -5.2)[group] + rnorm(districts, 0, 0.45)[district] +
  rnorm(length(group), 0, 0.15)

# Variances of 0.04 and 0.06, with a correlation of 0.6.
effects <- matrix(rnorm(2 * districts), districts) %*% chol(
  matrix(c(0.04, 0.0294, 0.0294, 0.06), 2)
)
odds <- cbind(
  inactive = exp(
    c(-0.3, -1.6, 0.9, 0.2, -0.1, 1.9)[group] + 0.25 * claiming + effects[district, 1]
  ),
  unemployed = exp(c(0.2, -0.6, -0.1, 0.4, 0, 0.2)[group] + 0.7 * claiming + effects[district, 2]),
  employed = 1
)
draw <- function(sizes) {
  t(vapply(seq_along(sizes), function(k) drop(rmultinom(1, sizes[k], odds[k, ])), integer(3)))
}
sizes <- rbinom(length(group), population, 0.0022)
sampled <- draw(sizes)
truth <- sampled + draw(population - sizes)
colnames(truth) <- paste0("true_", colnames(odds))
colnames(sampled) <- colnames(odds)

labour_force <- data.frame(
  district = sprintf("L%03d", district),
  region = factor(sprintf("R%02d", 1 + (district - 1) %/% 34)),
  group = factor(groups[group], groups), population, registered = round(plogis(claiming), 5),
  sampled, truth
)
save(labour_force, file = "data/labour_force.rda", compress = "xz")
