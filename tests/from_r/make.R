# Simulates a cohort and a survey, and analyses them with survival and survey.
# Run it in this folder: Rscript make.R. The tests read its output, and do not need R.

suppressPackageStartupMessages({
  library(survival)
  library(survey)
})
set.seed(1)
n <- 360
d <- data.frame(L = rnorm(n), V = rbinom(n, 1, 0.5), site = sample(3, n, TRUE))
d$stratum <- rep(1:6, each = n / 6)
d$psu <- rep(1:24, each = n / 24)
d$w <- runif(n, 1, 4)
d$A <- 0.4 * d$L + rnorm(n)
eta <- 0.5 * d$A + 0.4 * d$L + 0.3 * d$V + rnorm(24, 0, 0.3)[d$psu]
d$Y <- eta + rnorm(n)
d$case <- rbinom(n, 1, plogis(eta - 0.5))
d$count <- rpois(n, exp(eta / 2))
failure <- rexp(n, exp(eta))
censoring <- runif(n, 0.3, 3)
d$time <- ceiling(20 * pmin(failure, censoring)) / 20
d$event <- as.integer(failure < censoring)
d$entry <- d$V * floor(10 * d$time * runif(n)) / 20
d$cause <- ifelse(d$event == 1, sample(c("heart", "other"), n, TRUE), NA)
d$patchy <- ifelse(runif(n) < 0.1, NA, d$L)
d[] <- lapply(d, function(column) if (is.double(column)) round(column, 3) else column)
write.csv(d, "cohort.csv", row.names = FALSE)

rows <- list()
keep <- function(case, estimate, se = NA, name = names(estimate)) {
  rows[[case]] <<- data.frame(case, name, estimate = as.numeric(estimate), se = as.numeric(se))
}
coefficients_of <- function(case, fit) keep(case, coef(fit), sqrt(diag(vcov(fit))))

d$row <- seq_len(n)
coefficients_of("efron", coxph(Surv(time, event) ~ A * L, d, robust = TRUE))
coefficients_of("breslow", coxph(Surv(time, event) ~ A * L, d, robust = TRUE, ties = "breslow"))
coefficients_of("strata", coxph(Surv(time, event) ~ A + L + strata(site), d, robust = TRUE))
coefficients_of("entry", coxph(Surv(entry, time, event) ~ A + L, d, cluster = row))
coefficients_of("offset", coxph(Surv(time, event) ~ A + offset(L / 2), d, robust = TRUE))
coefficients_of("weights", coxph(Surv(time, event) ~ A + L, d, weights = w, robust = TRUE))
coefficients_of("blank cause", coxph(Surv(time, cause %in% "heart") ~ A + L, d, robust = TRUE))
coefficients_of("rounding", coxph(Surv((time + 7 * w) - 7 * w, event) ~ A + L, d, robust = TRUE))

# Each person's own risk by time 1 at the doses 0 and 1, averaged over the cohort.
risks <- function(case, fit) {
  at <- function(dose) {
    moved <- transform(d, A = dose, time = 1)
    mean(1 - exp(-predict(fit, moved, type = "expected")))
  }
  keep(case, sapply(0:1, at), name = 0:1)
}
risks("efron risks", coxph(Surv(time, event) ~ A * L, d))
risks("breslow risks", coxph(Surv(time, event) ~ A * L, d, ties = "breslow"))
risks("strata risks", coxph(Surv(time, event) ~ A + L + strata(site), d))

design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d)
tight <- glm.control(epsilon = 1e-13)
coefficients_of("survey", svyglm(Y ~ A * V + L, design))
coefficients_of("survey logit", svyglm(case ~ A + L, design, family = quasibinomial, control = tight))
coefficients_of("survey log", svyglm(count ~ A + L, design, family = quasipoisson, control = tight))
coefficients_of("survey domain", svyglm(Y ~ A + L, subset(design, site == 1)))
coefficients_of("survey gaps", svyglm(Y ~ A + patchy, design))
coefficients_of("survey cox", svycoxph(Surv(time, event) ~ A + L, design))
coefficients_of("clusters", svyglm(Y ~ A + L, svydesign(~psu, weights = ~1, data = d)))

write.csv(do.call(rbind, rows), "values.csv", row.names = FALSE)
writeLines(
  c(R.version.string, paste(c("survival", "survey"), c(format(packageVersion("survival")), format(packageVersion("survey"))))),
  "versions.txt"
)
