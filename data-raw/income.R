# Simulates a country, its census, and an income survey. Nothing here is real.

set.seed(2010)
grid <- expand.grid(east = 1:10, north = 1:8)
districts <- data.frame(
  district = sprintf("D%02d", seq_len(nrow(grid))),
  region = factor(paste0(
    ifelse(grid$north > 4, "North", "South"), ifelse(grid$east > 5, "east", "west")
  )),
  grid,
  households = as.integer(round(150 + rlnorm(nrow(grid), log(280), 0.6)))
)

# Schooling and work are more common near a capital in the north-east.
prosperity <- 1.2 - 0.33 * sqrt((grid$east - 8)^2 + (grid$north - 6)^2) + rnorm(nrow(grid), 0, 0.2)
home <- rep(seq_len(nrow(districts)), districts$households)
count <- length(home)
age <- as.integer(round(20 + 65 * rbeta(count, 2, 2.5)))
schooling <- prosperity[home] - 0.02 * (age - 50) + rlogis(count)
education <- cut(schooling, c(-Inf, -0.7, 1.2, Inf), c("primary", "secondary", "tertiary"))
employed <- runif(count) < plogis(1.2 + 0.6 * prosperity[home] - 3 * (age >= 65))

income_census <- data.frame(
  household = seq_len(count), district = districts$district[home], region = districts$region[home],
  members = 1L + rpois(count, 1.5), age, education, employed
)
income <- round(exp(
  8.6 + 0.006 * age + c(0, 0.35, 0.8)[education] + 0.45 * employed +
    rnorm(nrow(districts), 0, sqrt(0.03))[home] + rnorm(count, 0, 0.5)
))

sizes <- pmax(2, rpois(nrow(districts), districts$households * 0.035))
sizes[sample(nrow(districts), 12)] <- 0
sampled <- sort(unlist(Map(sample, split(seq_len(count), home), sizes), use.names = FALSE))
income_survey <- data.frame(
  income_census[sampled, ],
  income = income[sampled], weight = (districts$households / sizes)[home[sampled]], row.names = NULL
)

over_people <- function(values) {
  as.vector(rowsum(values * income_census$members, home) / rowsum(income_census$members, home))
}
income_districts <- data.frame(
  districts,
  mean_income = over_people(income), poverty_rate = over_people(income < 9000)
)

for (name in c("income_census", "income_survey", "income_districts")) {
  save(list = name, file = file.path("data", paste0(name, ".rda")), compress = "xz")
}
