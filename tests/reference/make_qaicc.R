# Writes MuMIn's QAICc and its weights for counts and trials, on the package's data. Run it in this folder.
library(MuMIn)
options(na.action = "na.fail")
read <- function(name) read.csv(sprintf("../../macv_sm/datasets/%s.csv", name))
epilepsy <- read("epilepsy")
epilepsy$capped <- pmin(epilepsy$seizures, 20)
epilepsy$spared <- 20 - epilepsy$capped
with_seizures <- subset(epilepsy, ave(seizures, subject) > 0)
wages <- read("wages")
control <- glm.control(1e-14, 200)
globals <- list(
  poisson = glm(seizures ~ treat + base + age, poisson, epilepsy, control = control),
  exposure = glm(seizures ~ treat + age + offset(log(base)), poisson, epilepsy, control = control),
  effects = glm(seizures ~ factor(subject) + period + I(period^2), poisson, with_seizures, control = control),
  logit = glm(cbind(capped, spared) ~ treat + base + age, binomial, epilepsy, control = control),
  probit = glm(cbind(capped, spared) ~ treat + base + age, binomial("probit"), epilepsy, control = control),
  underdispersed = glm(educ ~ exper + female + tenure, poisson, wages, control = control)
)
kept <- list(exposure = "offset(log(base))", effects = "factor(subject)")
rows <- lapply(names(globals), function(case) {
  global <- globals[[case]]
  chat <- sum(residuals(global, "pearson")^2) / df.residual(global)
  table <- suppressWarnings(dredge(global, rank = "QAICc", chat = chat, fixed = kept[[case]]))
  optional <- setdiff(attr(terms(global), "term.labels"), kept[[case]])
  held <- apply(!is.na(as.data.frame(table)[optional]), 1, function(has) paste(optional[has], collapse = " + "))
  digits <- function(values) sprintf("%.12g", values)
  data.frame(case, candidate = ifelse(held == "", "1", held), chat = digits(chat), qaicc = digits(table$QAICc), weight = digits(table$weight))
})
write.csv(do.call(rbind, rows), "qaicc.csv", row.names = FALSE, quote = FALSE)
