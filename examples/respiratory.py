"""Average 64 GEE models of the respiratory trial."""

import macv_sm as macv

data = macv.datasets.load("respiratory")
res = macv.gee_average(
    "status ~ center + treat + sex + baseline + age", groups="subject", data=data, time="month", family="binomial"
)
print(res.summary())
