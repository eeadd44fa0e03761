# Writes survey.csv and its data. Run it in this folder: Rscript make_survey.R
suppressMessages({library(survey); library(survival)})
options(digits = 15, survey.replicates.mse = TRUE)
data(api); data(nhanes)
set.seed(1)
people <- nhanes[sort(sample(nrow(nhanes), 900)), ]
# One sampled cluster has no response at all, and still belongs to the design.
people$HI_CHOL[people$SDMVSTRA == 80 & people$SDMVPSU == 1] <- NA
samples <- list(
  schools = with(apistrat, data.frame(name = "schools", y = api00, event = as.integer(sch.wide == "Yes"), a = ell, b = meals,
                                      stratum = as.integer(stype), unit = seq_along(ell), w = round(pw, 2))),
  people = with(people, data.frame(name = "people", y = as.integer(agecat) + race / 4, event = HI_CHOL, a = RIAGENDR, b = as.integer(agecat),
                                   stratum = SDMVSTRA, unit = SDMVPSU, w = round(WTMEC2YR)))
)
write.csv(do.call(rbind, samples), "survey_data.csv", row.names = FALSE)

tight <- glm.control(epsilon = 1e-13, maxit = 100)
rows <- list()
for (name in names(samples)) {
  linearised <- svydesign(~unit, strata = ~stratum, weights = ~w, data = samples[[name]], nest = TRUE)
  design <- as.svrepdesign(linearised, type = "JKn", mse = TRUE)
  fit_all <- function(design) list(
    linear = svyglm(y ~ a + b, design),
    logit = svyglm(event ~ a + b, design, family = quasibinomial, control = tight)
  )
  fits <- fit_all(design); plain <- fit_all(linearised)
  for (model in names(fits)) rows[[length(rows) + 1]] <- data.frame(
    name, model, coef = unname(coef(fits[[model]])), jackknife = unname(sqrt(diag(vcov(fits[[model]])))),
    linearised = unname(sqrt(diag(vcov(plain[[model]])))), df = degf(linearised))
  # svycoxph gives a left-out cluster a trace of weight, which Efron's rule for ties still counts.
  cox <- withReplicates(design, function(w, data) coef(coxph(Surv(y, event) ~ a, cbind(data, r = w)[w > 0, ], weights = r, eps = 1e-11)))
  rows[[length(rows) + 1]] <- data.frame(name, model = "cox", coef = unname(coef(cox)), jackknife = unname(SE(cox)),
    linearised = unname(SE(svycoxph(Surv(y, event) ~ a, linearised))), df = degf(linearised))
}
write.csv(do.call(rbind, rows), "survey.csv", row.names = FALSE)
